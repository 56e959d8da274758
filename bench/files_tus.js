// The peer of the files benchmarks: `serve folder`, or
// `send url source chunkSize`, which prints its time and the upload's name.
import { createReadStream } from "node:fs";

const [role, place, source, chunkSize] = Deno.args;

if (role === "serve") {
  const { Server } = await import("@tus/server");
  const { FileStore } = await import("@tus/file-store");
  const datastore = new FileStore({ directory: place });
  const listener = new Server({ path: "/files", datastore }).listen(
    { host: "127.0.0.1", port: 0 },
    () => console.log(`http://127.0.0.1:${listener.address().port}`),
  );
} else {
  const { Upload } = await import("tus-js-client");
  const start = performance.now();
  const upload = new Upload(createReadStream(source), {
    endpoint: `${place}/files`,
    chunkSize: Number(chunkSize),
    onSuccess() {
      const ms = performance.now() - start;
      console.log(JSON.stringify({ ms, name: upload.url.split("/").pop() }));
    },
    onError(error) {
      throw error;
    },
  });
  upload.start();
}
