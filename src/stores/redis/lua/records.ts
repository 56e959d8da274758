// The start of the Lua script: how transfers are kept, counted and ended.
// docs/redis.md describes the keys.
import { MAX_MARKERS, PACKET_COST } from "../../conventions.ts";
import { IN_BUCKET, REVIEW_MS } from "./objects.ts";

/** In this Lua, `ARGV[1]` is the step's arguments as JSON, and `KEYS[1]` starts every key. */
export const RECORDS_SCRIPT = `
local args = cjson.decode(ARGV[1])
local limits, cmd, base = args.limits, redis.call, KEYS[1]
local clock = cmd('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

local RECORDS, DEADLINES = base .. 'records', base .. 'deadlines'
local INDEX, USAGE = base .. 'index', base .. 'usage'
local SPARE, MARKERS = base .. 'spare', base .. 'markers'
local OBJECTS, PUTS = base .. 'objects', base .. 'puts'
local YIELDING, WAITING = base .. 'yielding', base .. 'waiting'
local KEPT, RECEIPTS = base .. 'kept', base .. 'receipts'
local SHARED = { RECORDS, DEADLINES, INDEX, USAGE, SPARE, YIELDING, WAITING, KEPT,
  base .. 'requestIds', base .. 'responseIds' }

local function isInBucket(transfer)
  return transfer.name:sub(1, ${IN_BUCKET.length}) == '${IN_BUCKET}'
end

-- Gives the keys of format 1. Format 2 puts plain strings there, so that a server
-- without bodies fails with WRONGTYPE and never mistakes places for packets.
local function format1Keys(transfer)
  local id = transfer.responseId
  return base .. 'request:' .. transfer.name,
    base .. 'answer:' .. (id and transfer.scope .. ':' .. id or transfer.name)
end

local function keysOf(transfer)
  local request, answer = format1Keys(transfer)
  if not isInBucket(transfer) then return request, answer end
  return request .. ':places', answer .. ':places'
end

local function requestKey(transfer) return (keysOf(transfer)) end

local function answerKey(transfer) return select(2, keysOf(transfer)) end

local function receiptKey(scope) return base .. 'receipt:' .. scope end

-- Makes a group of objects due, so that steps.collect decides whether they go.
local function review(name, group)
  local number = 0
  while cmd('ZSCORE', OBJECTS, name .. '/' .. group .. '/' .. number) do
    cmd('ZADD', OBJECTS, now, name .. '/' .. group .. '/' .. number)
    number = number + 1
  end
end

-- The stored format calls an intake an upload: in transfer.uploads, and in 'upload:<name>'.
local function reviewIntakes(transfer)
  for name in pairs(transfer.uploads) do review(transfer.name, name:match(':(.*)')) end
end

local function dropRequest(transfer)
  if isInBucket(transfer) then
    reviewIntakes(transfer)
    for _, field in ipairs(cmd('HKEYS', requestKey(transfer))) do
      local intake = field:match('^size:(.*)')
      if intake then review(transfer.name, intake) end
    end
  end
  cmd('UNLINK', requestKey(transfer), (format1Keys(transfer)))
end

local function dropAnswer(transfer)
  if isInBucket(transfer) then review(transfer.name, 'answer') end
  cmd('UNLINK', answerKey(transfer), select(2, format1Keys(transfer)))
end

-- Times are capped, because cjson keeps 14 digits and a lifted limit has more.
local function after(ms, start) return math.min((start or now) + ms, 9e13) end

local function latest(key)
  return cmd('ZRANGE', key, -1, -1, 'WITHSCORES')[2]
end

local loaded = {}
local function load(name)
  if loaded[name] == nil then
    local json = cmd('HGET', RECORDS, name)
    loaded[name] = json and cjson.decode(json)
  end
  return loaded[name]
end

local function save(record)
  loaded[record.name] = record
  cmd('HSET', RECORDS, record.name, cjson.encode(record))
  cmd('ZADD', DEADLINES, record.deadline, record.name)
end

local function addUsage(field, amount)
  if amount ~= 0 and cmd('HINCRBY', USAGE, field, amount) == 0 then
    cmd('HDEL', USAGE, field)
  end
end

local function used(field) return tonumber(cmd('HGET', USAGE, field)) or 0 end

local function charge(owner, bytes, transfers)
  for _, account in ipairs { '', owner } do
    addUsage('bytes' .. account, bytes)
    addUsage('transfers' .. account, transfers or 0)
  end
end

local function hold(record, bytes)
  record.held = record.held + bytes
  charge(record.owner, bytes)
end

local function forget(record, transfers)
  loaded[record.name] = false
  cmd('HDEL', RECORDS, record.name)
  cmd('ZREM', DEADLINES, record.name)
  charge(record.owner, -record.held, transfers)
end

-- A marker is written before its transfer ends, because no script runs on expiry.
local function mark(transfer, from, interrupted)
  if not transfer.keyed then return end
  local own, other = transfer.scope, '!' .. transfer.scope
  if interrupted then own, other = other, own end
  cmd('ZREM', MARKERS, other)
  cmd('ZADD', MARKERS, after(transfer.idleMs, from), own)
  cmd('ZREMRANGEBYSCORE', MARKERS, '-inf', now)
  cmd('ZREMRANGEBYRANK', MARKERS, 0, -${MAX_MARKERS + 1})
  local last = latest(MARKERS)
  if last then cmd('PEXPIREAT', MARKERS, last) end
end

local function isMarked(member)
  return args.keyed and (tonumber(cmd('ZSCORE', MARKERS, member)) or 0) > now
end

-- Members sort by account and then by age, so one set serves all accounts.
local function setListed(key, transfer, entry, isListed)
  for _, account in ipairs(entry and { '', transfer.owner } or {}) do
    if isListed then cmd('ZADD', key, 0, account .. ':' .. entry)
    else cmd('ZREM', key, account .. ':' .. entry) end
  end
end

local function stamp(time) return string.format('%014.0f', time) end

-- A record remembers its entry in each of these sets, so that it can remove it.
local FIELD_OF = { [YIELDING] = 'yieldingAs', [WAITING] = 'waitingAs', [KEPT] = 'keptAs' }

local function setEntry(key, transfer, figures)
  setListed(key, transfer, transfer[FIELD_OF[key]], false)
  transfer[FIELD_OF[key]] = figures and figures .. ':' .. transfer.name or nil
  setListed(key, transfer, transfer[FIELD_OF[key]], true)
end

local function relist(transfer)
  local time, wait = stamp(transfer.activeAt), transfer.wait
  local isReceiving = transfer.state == 'receiving'
  -- The microseconds keep the order of transfers that were used in one millisecond.
  setEntry(YIELDING, transfer, (isReceiving or transfer.receipt)
    and string.format('%s.%03d', time, clock[2] % 1000))
  setEntry(KEPT, transfer, transfer.receipt and not transfer.spareSince and time)
  setEntry(WAITING, transfer, isReceiving and wait
    and string.format('%s,%.0f,%s,%.0f', time, transfer.held, wait.limit, wait.bytes))
end

-- Saves a transfer, and makes its keys and its marker follow the deadline.
local function setDeadline(transfer, deadline)
  transfer.deadline = math.min(deadline, transfer.endOfLife)
  save(transfer)
  for _, key in ipairs { format1Keys(transfer) } do cmd('PEXPIREAT', key, transfer.deadline) end
  if isInBucket(transfer) then
    -- The places outlive the deadline, because drop needs them to find the objects.
    for _, key in ipairs { keysOf(transfer) } do
      cmd('PEXPIREAT', key, after(${REVIEW_MS}, transfer.deadline))
    end
  end
  if transfer.state == 'receiving' then return end
  mark(transfer, transfer.deadline, transfer.state == 'running')
end

local function touch(transfer, ms)
  ms = ms or (transfer.state == 'running' and args.leaseMs) or transfer.idleMs
  transfer.activeAt = now
  relist(transfer)
  setDeadline(transfer, after(ms))
end

local function takeId(transfer, kind, style)
  local id = tonumber(args.randomId) - 1
  repeat
    id = id + 1
    if (style or limits.ids) == 'sequential' then
      id = cmd('BITPOS', base .. kind .. 's', 0)
      cmd('SETBIT', base .. kind .. 's', id, 1)
      transfer.sequential = true
    end
    transfer[kind] = string.format('%.0f', id)
  until cmd('HSETNX', INDEX, kind .. transfer[kind], transfer.name) == 1
end

local function freeId(transfer, kind)
  local id = transfer[kind]
  if not id or cmd('HGET', INDEX, kind .. id) ~= transfer.name then return end
  cmd('HDEL', INDEX, kind .. id)
  if transfer.sequential and tonumber(id) < 2 ^ 24 then
    cmd('SETBIT', base .. kind .. 's', id, 0)
  end
end

-- Gives a request its old id again, and says whether that was still free.
local function retakeRequestId(transfer)
  local id = transfer.requestId
  if cmd('HGET', INDEX, 'requestId' .. id) == transfer.name then return true end
  if cmd('HSETNX', INDEX, 'requestId' .. id, transfer.name) == 0 then return false end
  if transfer.sequential and tonumber(id) < 2 ^ 24 then
    cmd('SETBIT', base .. 'requestIds', id, 1)
  end
  return true
end

local function makeSpare(transfer)
  if transfer.spareSince then return end
  -- The microseconds keep the order of answers that became spare in one millisecond.
  transfer.spareSince = string.format('%.0f.%03d', now, clock[2] % 1000)
  setListed(SPARE, transfer, transfer.spareSince .. ':' .. transfer.name, true)
end

local function closeIntake(intake)
  forget(intake)
  local transfer = load(intake.transfer)
  if not transfer then return end
  transfer.uploads[intake.name] = nil
  save(transfer)
end

local function drop(transfer)
  if transfer.state ~= 'receiving' and transfer.deadline > now then
    mark(transfer, now)
  end
  dropRequest(transfer)
  dropAnswer(transfer)
  if transfer.keyed then cmd('HDEL', INDEX, transfer.scope) end
  setListed(SPARE, transfer, transfer.spareSince and transfer.spareSince .. ':' .. transfer.name, false)
  for key in pairs(FIELD_OF) do setEntry(key, transfer, nil) end
  freeId(transfer, 'requestId')
  freeId(transfer, 'responseId')
  forget(transfer, -1)
end

-- A server of 0.1.0 can extend a record in format 2 without extending its hash of
-- places. A request whose hash has expired is therefore over too.
local function isOver(record)
  return record.deadline <= now or record.state == 'receiving' and isInBucket(record)
    and cmd('HEXISTS', requestKey(record), 'head') == 0
end

-- Gives the named record. If its time is up, ends it and gives nothing.
local function live(name)
  local record = name and load(name)
  if not record or not isOver(record) then return record end
  if record.transfer then closeIntake(record) else drop(record) end
end

-- Ends overdue records, to correct the counts. Redis has expired their packets already.
local function sweep(most)
  local due = cmd('ZRANGEBYSCORE', DEADLINES, '-inf', now, 'LIMIT', 0, most)
  for _, name in ipairs(due) do
    live(name)
    cmd('ZREM', DEADLINES, name)
  end
  return #due > 0
end

local function packetSize(transfer, index)
  local field = cmd('HGET', requestKey(transfer), index)
  if not field then return 0 end
  if not isInBucket(transfer) then return cmd('HSTRLEN', requestKey(transfer), field) end
  return tonumber(cmd('HGET', requestKey(transfer), 'size:' .. field))
end

-- Stops counting a packet, and gives the field that still holds its bytes.
local function unlistPacket(transfer, index)
  local field = cmd('HGET', requestKey(transfer), index)
  if not field then return end
  local size = packetSize(transfer, index)
  cmd('HDEL', requestKey(transfer), index, 'tag:' .. field)
  transfer.received = transfer.received - 1
  transfer.requestBytes = transfer.requestBytes - size
  hold(transfer, -size - ${PACKET_COST})
  return field
end

local function dropPacket(transfer, index)
  local field = unlistPacket(transfer, index)
  if not field then return end
  cmd('HDEL', requestKey(transfer), field, 'size:' .. field)
  review(transfer.name, field)
end

-- The shared keys expire with the last record, even if no server is left.
local function expireShared()
  local last = latest(DEADLINES)
  if not last then return cmd('UNLINK', unpack(SHARED)) end
  for _, key in ipairs(SHARED) do cmd('PEXPIREAT', key, last) end
end
`;
