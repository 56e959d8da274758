import { BucketStore, FileBodies } from "@piecewise/http/bucket";
import { uploads } from "./uploads.js";

const store = new BucketStore({ bodies: new FileBodies({ dir: "transfers" }) });

export default { fetch: uploads({ store }) };
