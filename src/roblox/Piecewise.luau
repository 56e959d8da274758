--!strict
-- Piecewise: HttpService:RequestAsync for bodies of any size, sent and read in
-- packets. The server must speak the split protocol.
--
--   local Piecewise = require(script.Parent.Piecewise)
--   local response = Piecewise.request({ Url = url, Method = "POST", Body = save })

local EncodingService = game:GetService("EncodingService")
local HttpService = game:GetService("HttpService")

-- What RequestAsync takes. A header's value may be a Secret.
export type Request = {
	Url: string,
	Method: string?,
	Headers: { [string]: string | Secret }?,
	Body: string?,
	Compress: Enum.HttpCompression?,
	Timeout: number?,
}

-- What RequestAsync returns.
export type Response = {
	Success: boolean,
	StatusCode: number,
	StatusMessage: string,
	Headers: { [string]: string },
	Body: string,
}

export type Options = {
	-- Most bytes of the request in one packet: 1,000,000 or fewer.
	packetSize: number?,
	-- How often one call may be repeated. By default 5.
	retries: number?,
	-- Vouches that the server speaks the keyed extension.
	keyed: boolean?,
	-- Seconds after which the transfer makes no further call. By default 900.
	maxSeconds: number?,
}

type Envelope = {
	status: string,
	message: string,
	id: number,
	currentPacket: number,
	maxPackets: number,
	packet: string,
	keyed: boolean?,
	httpStatus: number?,
	headers: { { string } }?,
	encoding: string?,
}

type Transfer = {
	request: Request,
	method: string,
	url: string,
	key: string,
	retries: number,
	maxSeconds: number,
	deadline: number,
	keyed: boolean?,
	-- A 401, 403 or 407 from in front of the server's wrapper.
	challenge: Response?,
}

-- "maybe": the call might have reached the server, and had its effect.
type Failure = { message: string, retry: "yes" | "maybe" | "no", wait: number? }

local LARGEST_PACKET = 1_000_000
-- Roblox allows 500 a minute. The rest is left for the game's other calls.
local CALLS_PER_WINDOW = 450
local WINDOW_SECONDS = 61
local THROTTLED_SECONDS = 30

local IDEMPOTENT = { GET = true, PUT = true, DELETE = true }
local RESERVED = { "maxpackets", "packet", "requestid", "getresponse", "responseid", "splitkey" }
local NEVER_SENT = { "connectfail", "dnsresolve" }
local FORBIDDEN = { "not enabled", "not allowed", "only be executed", "invalidurl", "trust check" }
local REASONS: { [number]: string } = {
	[200] = "OK",
	[201] = "Created",
	[202] = "Accepted",
	[204] = "No Content",
	[206] = "Partial Content",
	[301] = "Moved Permanently",
	[302] = "Found",
	[304] = "Not Modified",
	[400] = "Bad Request",
	[401] = "Unauthorized",
	[403] = "Forbidden",
	[404] = "Not Found",
	[405] = "Method Not Allowed",
	[409] = "Conflict",
	[413] = "Content Too Large",
	[422] = "Unprocessable Content",
	[429] = "Too Many Requests",
	[500] = "Internal Server Error",
	[502] = "Bad Gateway",
	[503] = "Service Unavailable",
	[504] = "Gateway Timeout",
}

local function fail(message: string): never
	error("Piecewise: " .. message, 0)
end

local function mentions(text: string, phrases: { string }): boolean
	for _, phrase in phrases do
		if string.find(string.lower(text), phrase, 1, true) then
			return true
		end
	end
	return false
end

-- Pacing ----------------------------------------------------------------------

-- When each of the latest calls was due, over all transfers. The oldest is next.
local dueTimes: { number } = table.create(CALLS_PER_WINDOW, -math.huge)
local oldest = 1

local function nextTurn(): number
	return math.max(os.clock(), dueTimes[oldest] + WINDOW_SECONDS)
end

-- The turn is booked before the wait, so that threads are served in order.
local function awaitTurn()
	local due = nextTurn()
	dueTimes[oldest] = due
	oldest = oldest % CALLS_PER_WINDOW + 1
	if due > os.clock() then
		task.wait(due - os.clock())
	end
end

local function checkDeadline(transfer: Transfer, time: number, cause: string)
	if time > transfer.deadline then
		fail(`The transfer cannot end in time: maxSeconds is {transfer.maxSeconds}. {cause}`)
	end
end

-- One call --------------------------------------------------------------------

-- A packet has a `body`, if only an empty one. Other calls are GETs.
local function makeCall(transfer: Transfer, query: string, body: string?): Response
	local request = transfer.request
	local method = if body then transfer.method else "GET"
	local headers = {}
	for name, value in request.Headers or {} do
		local lower = string.lower(name)
		if body or not (string.find(lower, "^content%-") or string.find(lower, "^if%-") or lower == "range") then
			headers[name] = value
		end
	end
	local separator = if string.find(transfer.url, "?", 1, true) then "&" else "?"
	awaitTurn()
	return HttpService:RequestAsync({
		Url = `{transfer.url}{separator}{query}&splitKey={transfer.key}`,
		Method = method,
		Headers = headers,
		Body = if method == "GET" then nil else body,
		Compress = if method == "GET" then nil else request.Compress,
		Timeout = request.Timeout,
	})
end

local function parseEnvelope(json: string): Envelope?
	local ok, value = pcall(HttpService.JSONDecode, HttpService, json)
	if not ok or type(value) ~= "table" then
		return nil
	end
	local hasId = type(value.id) == "number"
	local hasPacket = type(value.maxPackets) == "number" and type(value.packet) == "string"
	local isValid = (value.status == "incomplete" and hasId)
		or (value.status == "success" and hasId and hasPacket)
		or (value.status == "error" and type(value.message) == "string")
	return if isValid then value else nil
end

local function judgeError(transfer: Transfer, problem: string): Failure
	local message = `Cannot reach {string.match(transfer.url, "^[^?]*")}: {string.gsub(problem, transfer.key, "…")}`
	if mentions(problem, { "exceeded limit" }) then
		return { message = message, retry = "yes", wait = THROTTLED_SECONDS }
	elseif mentions(problem, FORBIDDEN) then
		return { message = message, retry = "no" }
	end
	return { message = message, retry = if mentions(problem, NEVER_SENT) then "yes" else "maybe" }
end

local function judgeReply(reply: Response, envelope: Envelope?): Failure
	local status = reply.StatusCode
	local message = `The server answered {status}`
	local isGateway = (status >= 502 and status <= 504) or (status >= 520 and status <= 524)
	if envelope then
		message ..= `: {envelope.message}`
	elseif status == 413 then
		message ..= " to a packet: lower packetSize below its body limit"
	elseif status ~= 429 and not isGateway then
		message ..= " without an envelope, so it does not speak the split protocol at this URL"
	end
	local isRefused = status == 429 or (status == 503 and envelope ~= nil)
	return {
		message = message,
		retry = if isRefused then "yes" elseif isGateway then "maybe" else "no",
		wait = tonumber(string.match(reply.Headers["retry-after"] or "", "^%d+$") or ""),
	}
end

-- Makes a call, with retries. One that `completes` the request may run the handler.
local function send(transfer: Transfer, query: string, body: string?, completes: boolean): Envelope
	local attempt = 0
	while true do
		checkDeadline(transfer, nextTurn(), "Its next call would come later")
		local ok, reply = pcall(makeCall, transfer, query, body)
		local envelope = if ok then parseEnvelope(reply.Body) else nil
		if envelope and (envelope.status ~= "error" or envelope.keyed) then
			transfer.keyed = envelope.keyed == true
		end
		if envelope and envelope.status ~= "error" then
			return envelope
		end
		if ok and table.find({ 401, 403, 407 }, reply.StatusCode) then
			transfer.challenge = reply
		end

		local failure = if ok then judgeReply(reply, envelope) else judgeError(transfer, tostring(reply))
		if failure.retry == "no" or attempt >= transfer.retries then
			fail(failure.message)
		end
		if failure.retry == "maybe" and completes and not (transfer.keyed or IDEMPOTENT[transfer.method]) then
			fail(
				`{failure.message}. The handler may have run, so the call was not repeated; `
					.. "pass keyed = true if the server speaks the keyed extension"
			)
		end
		-- Jitter keeps game servers that failed together from returning together.
		local wait = (failure.wait or 0) + math.min(0.5 * 2 ^ attempt, 10) * (0.5 + math.random() / 2)
		checkDeadline(transfer, os.clock() + wait, failure.message)
		task.wait(wait)
		attempt += 1
	end
end

-- One transfer ----------------------------------------------------------------

local function upload(transfer: Transfer, body: string, packetSize: number): Envelope
	local count = math.max(math.ceil(#body / packetSize), 1)
	local prefix = ""
	for index = 0, count - 1 do
		local packet = string.sub(body, index * packetSize + 1, (index + 1) * packetSize)
		local isLast = index == count - 1
		local reply = send(transfer, `{prefix}packet={index}&maxPackets={count}`, packet, isLast)
		if reply.status == "success" then
			return if isLast then reply else fail("The server answered before the request was whole")
		end
		prefix = string.format("requestId=%.0f&", reply.id)
	end
	return fail("The server still awaits packets after the last one")
end

local function bytesOf(envelope: Envelope): string
	if envelope.encoding ~= "base64" then
		return envelope.packet
	end
	return buffer.tostring(EncodingService:Base64Decode(buffer.fromstring(envelope.packet)))
end

local function download(transfer: Transfer, first: Envelope): Response
	local count = first.maxPackets
	checkDeadline(
		transfer,
		os.clock() + ((count - 1) // CALLS_PER_WINDOW) * WINDOW_SECONDS,
		`The answer has {count} packets: raise the server's responsePacketSize`
	)
	local pieces = { bytesOf(first) }
	for index = 1, count - 1 do
		local query = string.format("getResponse=true&responseId=%.0f&packet=%d", first.id, index)
		local reply = send(transfer, query, nil, false)
		if reply.id ~= first.id or reply.currentPacket ~= index or reply.maxPackets ~= count then
			fail(`The server sent another packet in place of packet {index}: check that no cache ignores the query`)
		end
		table.insert(pieces, bytesOf(reply))
	end

	local headers: { [string]: string } = {}
	for _, pair in first.headers or { { "content-type", "text/plain; charset=utf-8" } } do
		local name, value = string.lower(pair[1]), pair[2]
		headers[name] = if headers[name] then `{headers[name]}, {value}` else value
	end
	local status = first.httpStatus or 200
	return {
		Success = status >= 200 and status <= 299,
		StatusCode = status,
		StatusMessage = REASONS[status] or "",
		Headers = headers,
		Body = table.concat(pieces),
	}
end

local function checkWhole(name: string, value: number, least: number, most: number): number
	if type(value) ~= "number" or value % 1 ~= 0 or value < least or value > most then
		fail(`Option {name} must be a whole number from {least} to {most}: got {value}`)
	end
	return value
end

local function checkRequest(request: Request, method: string, packetSize: number)
	local body = request.Body or ""
	if type(body) ~= "string" then
		fail(`Body must be a string: got a {typeof(body)}`)
	elseif #body > 0 and method == "GET" then
		fail("A GET request cannot have a Body")
	end
	for name in string.gmatch(string.match(request.Url, "^[^?#]*([^#]*)") or "", "[?&]([^=&]*)") do
		if table.find(RESERVED, string.lower(name)) then
			fail(`The Url's parameter "{name}" belongs to the split protocol`)
		end
	end
	for name in request.Headers or {} do
		if string.lower(name) == "content-encoding" and #body > packetSize then
			fail("An encoded Body cannot be cut into packets: send it plain, with Compress")
		end
	end
end

local Piecewise = {}

-- Takes and returns what HttpService:RequestAsync does. It yields, and throws if
-- the transfer fails. An error status from the handler is an ordinary Response.
function Piecewise.request(request: Request, options: Options?): Response
	if type(request) ~= "table" or type(request.Url) ~= "string" then
		fail("Call it with a dot and a table, whose Url is a string: Piecewise.request({ Url = … })")
	end
	local given: Options = options or {}
	local method = string.upper(request.Method or "GET")
	-- The reply to HEAD has no room for an envelope, and servers pass OPTIONS on.
	if method == "HEAD" or method == "OPTIONS" then
		awaitTurn()
		return HttpService:RequestAsync(request)
	end
	local packetSize = checkWhole("packetSize", given.packetSize or LARGEST_PACKET, 1, LARGEST_PACKET)
	local maxSeconds = checkWhole("maxSeconds", given.maxSeconds or 900, 1, 86_400)
	checkRequest(request, method, packetSize)

	local transfer: Transfer = {
		request = request,
		method = method,
		url = string.match(request.Url, "^[^#]*") :: string,
		key = (string.gsub(HttpService:GenerateGUID(false), "%W", "")),
		retries = checkWhole("retries", given.retries or 5, 0, 100),
		maxSeconds = maxSeconds,
		deadline = os.clock() + maxSeconds,
		keyed = given.keyed,
	}
	local ok, result = pcall(function()
		return download(transfer, upload(transfer, request.Body or "", packetSize))
	end)
	-- An answer that was read frees itself, and a release would cost a call.
	if ok then
		return result
	elseif transfer.challenge then
		return transfer.challenge
	end
	if transfer.keyed and nextTurn() <= os.clock() then
		pcall(makeCall, transfer, "getResponse=true&responseId=-1&release=true", nil)
	end
	error(result, 0)
end

return Piecewise
