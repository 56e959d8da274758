import { withResumableUploads, withSplitRequests } from "@piecewise/http";

// Your own handler goes here. This one sends the body back.
const handler = (request) => new Response(request.body);

/** Gives a handler that serves `splitFetch`, tus clients and plain requests. */
export const uploads = (options) =>
  withSplitRequests(withResumableUploads(handler, options), options);
