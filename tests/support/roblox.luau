-- A stand-in for Roblox's services, with their documented limits and a clock
-- that only task.wait moves. `host` does the HTTP; strings cross it as hex.
local host, clientChunk, testChunk = ...

local toHex, fromHex = {}, {}
for byte = 0, 255 do
	toHex[string.char(byte)] = string.format("%02x", byte)
	fromHex[string.format("%02x", byte)] = string.char(byte)
end

local function give(text)
	for at = 1, #text, 20_000 do
		host.put((text:sub(at, at + 19_999):gsub(".", toHex)))
	end
end

local function take()
	local pieces = {}
	local hex = host.get()
	while hex ~= "end" do
		table.insert(pieces, (hex:gsub("..", fromHex)))
		hex = host.get()
	end
	return table.concat(pieces)
end

local ESCAPES = { b = "\b", f = "\f", n = "\n", r = "\r", t = "\t" }
local WORDS = { ["true"] = true, ["false"] = false }

local function decodeJson(json, at)
	at = assert(json:find("%S", at), "Can't parse JSON")
	local first = json:sub(at, at)
	if first == '"' then
		local pieces = {}
		while true do
			local stop = assert(json:find('["\\]', at + 1), "Can't parse JSON")
			table.insert(pieces, json:sub(at + 1, stop - 1))
			if json:sub(stop, stop) == '"' then
				return table.concat(pieces), stop + 1
			end
			local sign = json:sub(stop + 1, stop + 1)
			local code = sign == "u" and tonumber(json:sub(stop + 2, stop + 5), 16)
			table.insert(pieces, code and utf8.char(code) or ESCAPES[sign] or sign)
			at = stop + (code and 5 or 1)
		end
	elseif first == "{" or first == "[" then
		local all, key, value = {}, nil, nil
		while not json:find("^[%]}]", at) and not json:find("^[{[][%]}]", at) do
			key = #all + 1
			if first == "{" then
				key, at = decodeJson(json, at + 1)
			end
			value, at = decodeJson(json, at + 1)
			all[key] = value
		end
		return all, json:find("[%]}]", at) + 1
	end
	local word = assert(json:match("^[%w.-]+", at), "Can't parse JSON")
	assert(tonumber(word) or WORDS[word] ~= nil or word == "null", "Can't parse JSON")
	return tonumber(word) or WORDS[word], at + #word
end

local now, sentAt, threads = 0, {}, {}
local roblox = { HttpEnabled = true, throttled = 0 }

-- The host may only be awaited from the main thread.
local function onMainThread(job)
	return coroutine.yield(0, job)
end

function roblox:RequestAsync(request)
	local method, body = request.Method or "GET", request.Body
	assert(self.HttpEnabled, "Http requests are not enabled. Enable via game settings")
	assert(not (body and (method == "GET" or method == "HEAD")), "A Body is not allowed here")
	assert(#(body or "") <= 1_023_999, "So large a Body is not allowed")
	local lines = {}
	for name, value in request.Headers or {} do
		local isFixed = name:lower() == "content-length" or name:lower() == "user-agent"
		assert(not isFixed, `Header "{name}" is not allowed!`)
		table.insert(lines, `{name}:{value}`)
	end
	if #sentAt >= 500 and now - sentAt[#sentAt - 499] < 60 then
		self.throttled += 1
		error("Number of requests exceeded limit", 0)
	end
	table.insert(sentAt, now)
	local reply = onMainThread(function()
		give(body or "")
		host.fetch(method, request.Url, table.concat(lines, "\n"), request.Compress == "Gzip")
		local head = decodeJson(take(), 1)
		head.Body = take()
		return head
	end)
	return if reply.Error then error(reply.Error, 0) else reply
end

function roblox:JSONDecode(json)
	return (decodeJson(json, 1))
end

function roblox:GenerateGUID()
	return onMainThread(host.guid)
end

function roblox:Base64Decode(input)
	return buffer.fromstring(onMainThread(function()
		give(buffer.tostring(input))
		host.fromBase64()
		return take()
	end))
end

local env = setmetatable({
	game = {
		GetService = function(_, name)
			assert(name == "HttpService" or name == "EncodingService", name)
			return roblox
		end,
	},
	os = {
		clock = function()
			return now
		end,
	},
	task = {
		wait = coroutine.yield,
		spawn = function(body)
			table.insert(threads, { due = now, thread = coroutine.create(body) })
		end,
	},
	HttpService = roblox,
	input = take(),
}, { __index = getfenv() })
env.Piecewise = setfenv(clientChunk, env)()

env.task.spawn(function()
	local result = setfenv(testChunk, env)()
	onMainThread(function()
		give(result or "")
	end)
end)
while #threads > 0 do
	local soonest = 1
	for index, entry in threads do
		soonest = if entry.due < threads[soonest].due then index else soonest
	end
	local entry = table.remove(threads, soonest)
	now = entry.due
	local ok, wait, job = coroutine.resume(entry.thread, entry.value)
	if not ok then
		give(wait)
		return false
	end
	if coroutine.status(entry.thread) ~= "dead" then
		table.insert(threads, { due = now + wait, thread = entry.thread, value = job and job() })
	end
end
return true
