export { fakeBucket, s3Error } from "./fake_bucket.js";
