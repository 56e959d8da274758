--!strict
-- Piecewise: HttpService:RequestAsync for bodies of any size, sent and read in
-- packets. The server must speak the split protocol.
--
--   local Piecewise = require(script.Parent.Piecewise)
--   local response = Piecewise.request({ Url = url, Method = "POST", Body = save })

local EncodingService = game:GetService("EncodingService")
local HttpService = game:GetService("HttpService")

type RequestHeaders = { [string]: string | Secret }

-- What RequestAsync takes. A header's value may be a Secret.
export type Request = {
	Url: string,
	Method: string?,
	Headers: RequestHeaders?,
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
	limits: { [string]: number }?,
	offers: { run: number?, status: boolean?, offset: boolean?, size: boolean? }?,
	-- An answer that is not stored, in base64. Beside an `id`, its request is kept for another run.
	answer: { httpStatus: number, headers: { { string } }, body: string }?,
	-- In a raw reply, `packet` joins a batch of packets that have these sizes.
	sizes: { number }?,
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
	-- Whether the server tells a transfer's status. Unknown until it has answered.
	tellsStatus: boolean?,
	-- How many packets to ask for in one raw reply, if the server offers those.
	batch: number?,
	-- What the caller gets if the transfer goes no further: a 401, 403 or 407 from in
	-- front of the server's wrapper, or an answer that is not stored.
	lastResponse: Response?,
	-- Whether the server has kept the request after a run.
	wasKept: boolean?,
}

-- "maybe": the call might have reached the server, and had its effect.
type Failure = {
	message: string,
	retry: "yes" | "maybe" | "no",
	wait: number?,
	-- The reply may have been lost or refused for its size.
	mayBeTooLarge: boolean?,
	-- The error is the server's own, about a transfer that it knows.
	isVerdict: boolean?,
	response: Response?,
}

local LARGEST_PACKET = 1_000_000
-- Roblox allows 500 a minute. The rest is left for the game's other calls.
local CALLS_PER_WINDOW = 450
local WINDOW_SECONDS = 61
local THROTTLED_SECONDS = 30
local LONGEST_POLL_SECONDS = 5
local LONGEST_QUOTE = 200
-- An outage shortens the batch as a proxy's cap does, so a longer one is tried again.
local REPLIES_BEFORE_LONGER_BATCH = 8

local IDEMPOTENT = { GET = true, PUT = true, DELETE = true }
local RESERVED = { "maxpackets", "packet", "requestid", "getresponse", "responseid", "splitkey" }
local NEVER_SENT = { "connectfail", "dnsresolve", "sslverificationfail", "toomanyoutstandingrequests" }
local BODY_LIMITS = { "maxRequestBytes", "maxStoredBytes", "maxOwnerBytes" }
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

-- The start of the UTF-8 character that byte `at` is in, or else `at`.
local function characterStart(text: string, at: number): number
	for start = at - 1, math.max(at - 3, 1), -1 do
		local character = string.match(string.sub(text, start, start + 3), "^[\194-\244][\128-\191]+")
		if character and start + #character > at and utf8.len(character, 1, 1) then
			return start
		end
	end
	return at
end

local function hidePassword(text: string, url: string): string
	-- The second form holds a / ? or # that should have been escaped.
	local password = string.match(url, "^[^/]*//[^:/?#]*:([^/?#]*)@")
		or string.match(url, "^[^/]*//[^:/?#]*:(%d*[^%d/?#].*)@")
	return if password then table.concat(string.split(text, `:{password}@`), ":…@") else text
end

local function hideSecrets(transfer: Transfer, text: string): string
	return table.concat(string.split(hidePassword(text, transfer.request.Url), transfer.key), "…")
end

-- Pacing ----------------------------------------------------------------------

-- When each of the latest calls was due, over all transfers. The oldest is next.
local dueTimes: { number } = table.create(CALLS_PER_WINDOW, -math.huge)
local oldest = 1

local function nextTurn(): number
	return math.max(os.clock(), dueTimes[oldest] + WINDOW_SECONDS)
end

-- A call books its time before it waits, so that threads are served in order.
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

local function pause(transfer: Transfer, seconds: number, cause: string)
	checkDeadline(transfer, os.clock() + seconds, cause)
	task.wait(seconds)
end

-- Jitter keeps game servers that failed together from returning together.
local function backOff(transfer: Transfer, attempt: number, failure: Failure)
	local seconds = math.min(0.5 * 2 ^ attempt, 10) * (0.5 + math.random() / 2)
	pause(transfer, (failure.wait or 0) + seconds, failure.message)
end

-- One call --------------------------------------------------------------------

-- A packet has a `body`, if only an empty one. Other calls are GETs.
local function makeCall(transfer: Transfer, query: string, body: string?): Response
	local request = transfer.request
	local method = if body then transfer.method else "GET"
	local given: RequestHeaders = request.Headers or {}
	local headers: RequestHeaders = {}
	for name, value in given do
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
		Compress = if method == "GET" or body == "" then nil else request.Compress,
		Timeout = request.Timeout,
	})
end

-- A raw reply is one line of JSON, and then the bytes.
local function parseEnvelope(body: string): Envelope?
	local lineEnd = if string.find(body, '^{"status":"raw"') then string.find(body, "\n", 1, true) else nil
	local json = if lineEnd then string.sub(body, 1, lineEnd) else body
	local ok, value = pcall(HttpService.JSONDecode, HttpService, json)
	if not ok or type(value) ~= "table" then
		return nil
	end
	if lineEnd and type(value.sizes) == "table" and #value.sizes > 0 then
		local length = 0
		for _, size in value.sizes do
			length += tonumber(size) or math.huge
		end
		value.packet = if length == #body - lineEnd then string.sub(body, lineEnd + 1) else nil
	end
	local hasId = type(value.id) == "number"
	local hasPacket = type(value.maxPackets) == "number" and type(value.packet) == "string"
	local isValid = (value.status == "incomplete" and hasId)
		or ((value.status == "success" or value.status == "raw") and hasId and hasPacket)
		or (value.status == "error" and type(value.message) == "string")
		or (value.keyed == true and table.find({ "receiving", "running", "unknown" }, value.status) ~= nil)
	return if isValid then value else nil
end

local function fromBase64(text: string): string
	return buffer.tostring(EncodingService:Base64Decode(buffer.fromstring(text)))
end

-- A plain server tells neither the status nor the headers.
local function makeResponse(httpStatus: number?, given: { { string } }?, body: string): Response
	local headers: { [string]: string } = {}
	local fields: { { string } } = given or { { "content-type", "text/plain; charset=utf-8" } }
	for _, pair in fields do
		local name, value = string.lower(pair[1]), pair[2]
		headers[name] = if headers[name] then `{headers[name]}, {value}` else value
	end
	local status = httpStatus or 200
	return {
		Success = status >= 200 and status <= 299,
		StatusCode = status,
		StatusMessage = REASONS[status] or "",
		Headers = headers,
		Body = body,
	}
end

local function judgeError(transfer: Transfer, problem: string): Failure
	local place = string.match(hideSecrets(transfer, transfer.request.Url), "^[^?#]*")
	local message = `Cannot reach {place}: {hideSecrets(transfer, problem)}`
	if mentions(problem, { "exceeded limit" }) then
		return { message = message, retry = "yes", wait = THROTTLED_SECONDS }
	elseif mentions(problem, FORBIDDEN) then
		return { message = message, retry = "no" }
	elseif mentions(problem, NEVER_SENT) then
		return { message = message, retry = "yes" }
	end
	return { message = message, retry = "maybe", mayBeTooLarge = true }
end

local function quoteFirstLine(transfer: Transfer, body: string): string
	local line = hideSecrets(transfer, string.match(body, "%S[^\r\n]*") or "")
	line = string.sub(line, 1, characterStart(line, LONGEST_QUOTE + 1) - 1)
	local unprintable = if utf8.len(line) then "%c" else "[%c\128-\255]"
	return if line == "" then "" else ` ("{(string.gsub(line, unprintable, "?"))}")`
end

local function guessCause(status: number, isPacket: boolean): string
	if status == 413 and isPacket then
		return ": lower packetSize below its body limit"
	elseif status == 500 then
		return ": its handler may have failed, or given Nexus HTTP Server an empty answer"
	elseif status == 429 or status > 500 then
		return ""
	end
	return ", so it does not speak the split protocol at this URL"
		.. (if isPacket and status < 300 then ". It may have taken that packet as the whole request" else "")
end

local function judgeReply(transfer: Transfer, reply: Response, envelope: Envelope?, isPacket: boolean): Failure
	local status = reply.StatusCode
	local message = `The server answered {status}`
	local isLost = envelope ~= nil and string.find(envelope.message, "^Re%a+ index invalid$") ~= nil
	if envelope then
		message ..= `: {hideSecrets(transfer, envelope.message)}`
		if isLost then
			message ..= ". The transfer may have expired, the server may have restarted, "
				.. "or several servers may be answering with no shared store"
		end
	elseif string.find(reply.Body, '^{"status":"raw"') then
		return { message = "The server's reply has the wrong length", retry = "yes", mayBeTooLarge = true }
	else
		message ..= `{quoteFirstLine(transfer, reply.Body)} without an envelope{guessCause(status, isPacket)}`
	end
	local isGateway = (status >= 502 and status <= 504) or (status >= 520 and status <= 524)
	local answer = if envelope then envelope.answer else nil
	local isRefused = status == 429 or (status == 503 and envelope ~= nil)
	return {
		message = message,
		retry = if isRefused then "yes" elseif isGateway then "maybe" else "no",
		wait = tonumber(string.match(reply.Headers["retry-after"] or "", "^%d+$") or ""),
		mayBeTooLarge = envelope == nil and (status == 413 or status >= 500),
		isVerdict = envelope ~= nil and envelope.keyed == true and not isLost,
		response = if answer
			then makeResponse(answer.httpStatus, answer.headers, fromBase64(answer.body))
			elseif table.find({ 401, 403, 407 }, status) then reply
			else nil,
	}
end

-- Makes a call once. It gives an envelope, a failure, or both for an error envelope.
local function try(transfer: Transfer, query: string, body: string?): (Envelope?, Failure?)
	checkDeadline(transfer, nextTurn(), "Its next call would come later")
	local ok, reply = pcall(makeCall, transfer, query, body)
	if not ok then
		return nil, judgeError(transfer, tostring(reply))
	end
	local envelope = parseEnvelope(reply.Body)
	if envelope and envelope.status ~= "error" then
		return envelope, nil
	end
	return envelope, judgeReply(transfer, reply, envelope, body ~= nil)
end

-- Repeats ---------------------------------------------------------------------

-- Asks what became of a request whose last reply was lost, for as long as its
-- handler runs. Gives the answer if there is one, and whether a run made progress.
local function awaitHandler(transfer: Transfer, lost: Failure): (Envelope?, boolean)
	local polls, attempt = 0, 0
	while true do
		local envelope, failure = try(transfer, "getResponse=true&responseId=-1&splitAsk=status", nil)
		local status = if envelope and envelope.keyed then envelope.status else nil
		if failure and failure.retry ~= "no" then
			if attempt >= transfer.retries then
				fail(`{lost.message}. The handler may have run, and asking about it failed too: {failure.message}`)
			end
			backOff(transfer, attempt, failure)
			attempt += 1
		elseif failure and failure.isVerdict then
			fail(failure.message)
		elseif status == "running" then
			transfer.keyed = true
			pause(transfer, math.min(0.25 * 2 ^ polls, LONGEST_POLL_SECONDS), "The handler is still running")
			polls, attempt = polls + 1, 0
		elseif status == "unknown" and polls > 0 then
			fail("The handler began, but the server has lost the transfer: it may have restarted")
		else
			transfer.keyed = transfer.keyed or status == "receiving" or status == "success"
			return if status == "success" then envelope else nil, polls > 0 and status ~= "receiving"
		end
	end
end

-- Makes a call, with retries. The call that completes the request, and so may run the
-- handler, is given the request's `count` of packets.
local function send(transfer: Transfer, query: string, body: string?, count: number?): Envelope
	local attempt = 0
	while true do
		local batch = transfer.batch
		local envelope, failure = try(transfer, if batch then `{query}&splitRun={batch}` else query, body)
		if envelope and (envelope.keyed or not failure) then
			transfer.keyed = envelope.keyed == true
		end
		transfer.lastResponse = if failure then failure.response else nil
		if not failure then
			return envelope :: Envelope
		elseif count and envelope and envelope.answer and type(envelope.id) == "number" then
			-- The closing call runs a kept request again, and resends nothing.
			query, body = string.format("requestId=%.0f&packet=%d&maxPackets=end", envelope.id, count), ""
			transfer.wasKept = true
		end
		if batch and batch > 1 and failure.mayBeTooLarge then
			transfer.batch = batch // 2
			backOff(transfer, 0, failure)
			continue
		end

		local mayHaveRun = count ~= nil and failure.retry == "maybe"
		if mayHaveRun and transfer.tellsStatus ~= false then
			local answer, hasProgressed = awaitHandler(transfer, failure)
			if answer then
				return answer
			end
			attempt = if hasProgressed then 0 else attempt
		end
		if failure.retry == "no" or attempt >= transfer.retries then
			fail(failure.message)
		elseif mayHaveRun and not (transfer.keyed or IDEMPOTENT[transfer.method]) then
			fail(
				`{failure.message}. The handler may have run, so the call was not repeated; `
					.. "pass keyed = true if the server speaks the keyed extension"
			)
		end
		backOff(transfer, attempt, failure)
		attempt += 1
	end
end

-- One transfer ----------------------------------------------------------------

-- Nexus HTTP Server decodes each packet by itself, and drops a U+FEFF at its start.
local function mayStartPacket(body: string, at: number): boolean
	return characterStart(body, at) == at and string.sub(body, at, at + 2) ~= "\u{FEFF}"
end

-- Where each packet starts, and then where the body ends. A packet is longer than
-- `packetSize` only if there is no place to cut within it.
local function findCuts(body: string, packetSize: number): { number }
	local cuts = { 1 }
	repeat
		local start = cuts[#cuts]
		local limit = math.min(start + packetSize, #body + 1)
		local cut = limit
		while cut > start and not mayStartPacket(body, cut) do
			cut -= 1
		end
		if cut == start then
			cut = limit
			while not mayStartPacket(body, cut) do
				cut += 1
			end
		end
		table.insert(cuts, cut)
	until cut > #body
	return cuts
end

local function checkLimits(envelope: Envelope, length: number)
	local limits: { [string]: number } = envelope.limits or {}
	for _, name in BODY_LIMITS do
		if length > (limits[name] or math.huge) then
			fail(`The Body of {length} bytes is over the server's limit: {name} is {limits[name]}`)
		end
	end
end

local function upload(transfer: Transfer, body: string, packetSize: number): Envelope
	local cuts = findCuts(body, packetSize)
	local count = #cuts - 1
	local prefix = ""
	for index = 0, count - 1 do
		local packet = string.sub(body, cuts[index + 1], cuts[index + 2] - 1)
		local isLast = index == count - 1
		local reply = send(transfer, `{prefix}packet={index}&maxPackets={count}`, packet, if isLast then count else nil)
		if reply.status == "success" then
			-- Only the server's beforeUpload answers early, and only the opening packet.
			local isRefusal = index == 0 and reply.keyed == true
			return if isLast or isRefusal then reply else fail("The server answered before the request was whole")
		elseif reply.status ~= "incomplete" then
			fail(`The server answered a packet with "{reply.status}": check that no cache ignores the query`)
		end
		checkLimits(reply, #body)
		transfer.tellsStatus = transfer.tellsStatus or (reply.offers ~= nil and reply.offers.status == true)
		prefix = string.format("requestId=%.0f&", reply.id)
		if reply.offers and reply.offers.offset then
			prefix ..= `splitOffset={cuts[index + 2] - 1}&`
		end
		if reply.offers and reply.offers.size and not isLast then
			prefix ..= `splitSize={index + 1}~{cuts[index + 3] - cuts[index + 2]}&`
		end
	end
	return fail("The server still awaits packets after the last one")
end

local function bytesOf(envelope: Envelope): string
	return if envelope.encoding == "base64" then fromBase64(envelope.packet) else envelope.packet
end

local function readBody(transfer: Transfer, first: Envelope): string
	local count = first.maxPackets
	local longestBatch = if first.offers then first.offers.run else nil
	checkDeadline(
		transfer,
		os.clock() + ((count - 1) // (longestBatch or 1) // CALLS_PER_WINDOW) * WINDOW_SECONDS,
		`The answer has {count} packets: raise the server's responsePacketSize`
	)
	transfer.batch = longestBatch
	local pieces = { bytesOf(first) }
	local index, streak = 1, 0
	while index < count do
		local batch = if transfer.batch then math.min(transfer.batch, count - index) else nil
		transfer.batch = batch
		local query = string.format("getResponse=true&responseId=%.0f&packet=%d", first.id, index)
		local reply = send(transfer, query, nil, nil)
		-- A server that knows no batches sends the one packet, in an envelope.
		local following = index + (if reply.sizes then #reply.sizes else 1)
		if reply.id ~= first.id or reply.currentPacket ~= index or reply.maxPackets ~= count or following > count then
			fail(`The server sent another packet in place of packet {index}: check that no cache ignores the query`)
		end
		table.insert(pieces, bytesOf(reply))
		index = following
		streak = if transfer.batch == batch then streak + 1 else 0
		if batch and longestBatch and streak >= REPLIES_BEFORE_LONGER_BATCH then
			transfer.batch, streak = math.min(batch * 2, longestBatch), 0
		end
	end
	return table.concat(pieces)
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
	local headers: RequestHeaders = request.Headers or {}
	for name in headers do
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
		local ok, reply = pcall(HttpService.RequestAsync, HttpService, request)
		return if ok then reply else error(hidePassword(tostring(reply), request.Url), 0)
	end
	local packetSize = checkWhole("packetSize", given.packetSize or LARGEST_PACKET, 1, LARGEST_PACKET)
	local maxSeconds = checkWhole("maxSeconds", given.maxSeconds or 900, 1, 86_400)
	checkRequest(request, method, packetSize)

	local transfer: Transfer = {
		request = request,
		method = method,
		url = string.match(request.Url, "^[^#]*") :: string,
		-- The key tells the length, since a first packet has no other safe place for that.
		key = `length-{#(request.Body or "")}.{HttpService:GenerateGUID(false)}`,
		retries = checkWhole("retries", given.retries or 5, 0, 100),
		maxSeconds = maxSeconds,
		deadline = os.clock() + maxSeconds,
		keyed = given.keyed,
	}
	local ok, result = pcall(function()
		local first = upload(transfer, request.Body or "", packetSize)
		return makeResponse(first.httpStatus, first.headers, readBody(transfer, first))
	end)
	-- An answer that was read frees itself, and a release would cost a call.
	if ok then
		return result
	end
	local response = transfer.lastResponse
	-- A release would meet the same challenge.
	if transfer.keyed and (transfer.wasKept or not response) and nextTurn() <= os.clock() then
		pcall(makeCall, transfer, "getResponse=true&responseId=-1&release=true", nil)
	end
	return response or error(result, 0)
end

return Piecewise
