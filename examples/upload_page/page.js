// Picks files, and sends each under a key that outlives the page.
import { splitFetch } from "../../mod.ts";
import { Card } from "./card.js";
import { slowFetch } from "./slow_fetch.js";

const PREFIX = "piecewise-upload-v1:";
const [drop, picker, speed] = ["drop", "picker", "speed"].map((id) =>
  document.getElementById(id)
);
const fetch = slowFetch(() => Number(speed.value));
/** By their names in `localStorage`. */
const uploads = new Map();

class Upload {
  #id;
  #saved;
  #file;
  #card;
  #running;

  constructor(id, saved) {
    this.#id = id;
    this.#saved = saved;
    this.#card = new Card(saved, {
      onAction: () => this.#toggle(),
      onRemove: () => this.#remove(),
    });
    this.#card.show("waiting", "Pick this file again to go on");
    uploads.set(id, this);
  }

  async send(file) {
    if (this.#running) return;
    this.#file = file;
    this.#running = new AbortController();
    const { signal } = this.#running;
    this.#card.show("sending", "Sending");
    this.#note(this.#saved.bytes);
    try {
      const response = await splitFetch("/upload", {
        method: "POST",
        body: file,
        resumeKey: this.#saved.key,
        signal,
        fetch,
        onProgress: ({ phase, bytes }) => {
          if (phase === "upload" && !signal.aborted) this.#note(bytes);
        },
      });
      if (!response.ok) throw new Error(`The server said ${response.status}`);
      const { sha256 } = await response.json();
      this.#forget();
      this.#card.show("done", "Done", `SHA-256 at the server: ${sha256}`);
    } catch (error) {
      if (signal.aborted) this.#card.show("paused", "Paused");
      else this.#card.show("failed", error.message);
    } finally {
      this.#running = undefined;
    }
  }

  #toggle() {
    if (this.#running) this.#running.abort();
    else if (this.#file) this.send(this.#file);
    else picker.click();
  }

  #remove() {
    this.#running?.abort();
    this.#forget();
    this.#card.remove();
  }

  #note(bytes) {
    this.#saved.bytes = bytes;
    localStorage.setItem(this.#id, JSON.stringify(this.#saved));
    this.#card.advance(bytes);
  }

  #forget() {
    // A finished card may stand beside a new upload of the same file.
    if (uploads.get(this.#id) !== this) return;
    uploads.delete(this.#id);
    localStorage.removeItem(this.#id);
  }
}

/** Name and size only find the key. `splitFetch` compares the bytes themselves. */
function take(files) {
  for (const file of files) {
    const { name, size } = file;
    const id = `${PREFIX}${size}:${name}`;
    const upload = uploads.get(id) ??
      new Upload(id, { name, size, bytes: 0, key: crypto.randomUUID() });
    upload.send(file);
  }
}

for (const [id, json] of Object.entries(localStorage)) {
  if (id.startsWith(PREFIX)) new Upload(id, JSON.parse(json));
}
picker.addEventListener("change", () => {
  take(picker.files);
  picker.value = "";
});
for (const type of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(type, (event) => {
    event.preventDefault();
    drop.classList.toggle("over", type === "dragover");
    if (type === "drop") take(event.dataTransfer.files);
  });
}
