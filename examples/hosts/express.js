import { getRequestListener } from "@hono/node-server";
import { FileStore } from "@piecewise/http";
import express from "express";
import { env } from "node:process";
import { uploads } from "./uploads.js";

const store = new FileStore({ dir: "transfers" });
const app = express();

// This route comes first, because a body parser would use up the packets.
app.all("/upload", getRequestListener(uploads({ store })));

app.use(express.json());
app.post("/notes", (request, response) => response.json(request.body));

app.listen(env.PORT ?? 8000, "127.0.0.1");
