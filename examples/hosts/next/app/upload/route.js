import { BucketStore } from "@piecewise/http/bucket";
import { S3Bodies } from "@piecewise/http/s3";
import { after } from "next/server";
import { env } from "node:process";
import { uploads } from "../../../uploads.js";

const bodies = new S3Bodies({
  url: env.S3_URL,
  region: env.S3_REGION,
  accessKeyId: env.S3_ACCESS_KEY_ID,
  secretAccessKey: env.S3_SECRET_ACCESS_KEY,
});
const route = uploads({ store: new BucketStore({ bodies }), waitUntil: after });

export const GET = route, HEAD = route, OPTIONS = route;
export const POST = route, PUT = route, PATCH = route, DELETE = route;
