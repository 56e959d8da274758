// The start of the Lua script: how transfers are kept, counted and ended.
// docs/redis.md describes the keys.
import { MAX_MARKERS, PACKET_COST } from "../../conventions.ts";
import { IN_BUCKET, REVIEW_MS } from "./objects.ts";

/** Lua. `ARGV[1]` is the call as JSON, and `KEYS[1]` starts every key. */
export const RECORDS_SCRIPT = `
local call = cjson.decode(ARGV[1])
local limits, run, base = call.limits, redis.call, KEYS[1]
local clock = run('TIME')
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

-- The keys of format 1. In format 2 they are strings, on which a server that
-- would take places for bytes fails, and the hashes lie beside them.
local function firstKeys(transfer)
  local id = transfer.responseId
  return base .. 'request:' .. transfer.name,
    base .. 'answer:' .. (id and transfer.scope .. ':' .. id or transfer.name)
end

local function keysOf(transfer)
  local request, answer = firstKeys(transfer)
  if not isInBucket(transfer) then return request, answer end
  return request .. ':places', answer .. ':places'
end

local function requestKey(transfer) return (keysOf(transfer)) end

local function answerKey(transfer) return select(2, keysOf(transfer)) end

local function receiptKey(scope) return base .. 'receipt:' .. scope end

-- Has the next collection look at a group of objects. It alone decides what goes.
local function review(name, group)
  local number = 0
  while run('ZSCORE', OBJECTS, name .. '/' .. group .. '/' .. number) do
    run('ZADD', OBJECTS, now, name .. '/' .. group .. '/' .. number)
    number = number + 1
  end
end

local function reviewUploads(transfer)
  for name in pairs(transfer.uploads) do review(transfer.name, name:match(':(.*)')) end
end

local function dropRequest(transfer)
  if isInBucket(transfer) then
    reviewUploads(transfer)
    for _, field in ipairs(run('HKEYS', requestKey(transfer))) do
      local upload = field:match('^size:(.*)')
      if upload then review(transfer.name, upload) end
    end
  end
  run('UNLINK', requestKey(transfer), (firstKeys(transfer)))
end

local function dropAnswer(transfer)
  if isInBucket(transfer) then review(transfer.name, 'answer') end
  run('UNLINK', answerKey(transfer), select(2, firstKeys(transfer)))
end

-- JSON keeps 14 digits here, and a lifted limit has more.
local function after(ms, start) return math.min((start or now) + ms, 9e13) end

local function latest(key)
  return run('ZRANGE', key, -1, -1, 'WITHSCORES')[2]
end

local loaded = {}
local function load(name)
  if loaded[name] == nil then
    local json = run('HGET', RECORDS, name)
    loaded[name] = json and cjson.decode(json)
  end
  return loaded[name]
end

local function save(record)
  loaded[record.name] = record
  run('HSET', RECORDS, record.name, cjson.encode(record))
  run('ZADD', DEADLINES, record.deadline, record.name)
end

local function count(field, amount)
  if amount ~= 0 and run('HINCRBY', USAGE, field, amount) == 0 then
    run('HDEL', USAGE, field)
  end
end

local function used(field) return tonumber(run('HGET', USAGE, field)) or 0 end

local function adjust(owner, bytes, transfers)
  for _, account in ipairs { '', owner } do
    count('bytes' .. account, bytes)
    count('transfers' .. account, transfers or 0)
  end
end

local function hold(record, bytes)
  record.held = record.held + bytes
  adjust(record.owner, bytes)
end

local function forget(record, transfers)
  loaded[record.name] = false
  run('HDEL', RECORDS, record.name)
  run('ZREM', DEADLINES, record.name)
  adjust(record.owner, -record.held, transfers)
end

-- Markers are written ahead, because nothing may run when a transfer expires.
local function mark(transfer, from, interrupted)
  if not transfer.keyed then return end
  local own, other = transfer.scope, '!' .. transfer.scope
  if interrupted then own, other = other, own end
  run('ZREM', MARKERS, other)
  run('ZADD', MARKERS, after(transfer.idleMs, from), own)
  run('ZREMRANGEBYSCORE', MARKERS, '-inf', now)
  run('ZREMRANGEBYRANK', MARKERS, 0, -${MAX_MARKERS + 1})
  local last = latest(MARKERS)
  if last then run('PEXPIREAT', MARKERS, last) end
end

local function isMarked(member)
  return call.keyed and (tonumber(run('ZSCORE', MARKERS, member)) or 0) > now
end

-- Members sort by account and then by age, so one set serves all accounts.
local function list(key, transfer, entry, isListed)
  for _, account in ipairs(entry and { '', transfer.owner } or {}) do
    if isListed then run('ZADD', key, 0, account .. ':' .. entry)
    else run('ZREM', key, account .. ':' .. entry) end
  end
end

local function stamp(time) return string.format('%014.0f', time) end

-- The fields in which a record has its entries in these sets.
local FIELD_OF = { [YIELDING] = 'yieldingAs', [WAITING] = 'waitingAs', [KEPT] = 'keptAs' }

local function setEntry(key, transfer, figures)
  list(key, transfer, transfer[FIELD_OF[key]], false)
  transfer[FIELD_OF[key]] = figures and figures .. ':' .. transfer.name or nil
  list(key, transfer, transfer[FIELD_OF[key]], true)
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

local function touch(transfer, ms)
  local isRunning = transfer.state == 'running'
  ms = ms or (isRunning and call.leaseMs) or transfer.idleMs
  transfer.deadline = math.min(after(ms), transfer.endOfLife)
  transfer.activeAt = now
  relist(transfer)
  save(transfer)
  for _, key in ipairs { firstKeys(transfer) } do run('PEXPIREAT', key, transfer.deadline) end
  if isInBucket(transfer) then
    -- The step that ends the transfer finds its objects through these.
    for _, key in ipairs { keysOf(transfer) } do
      run('PEXPIREAT', key, after(${REVIEW_MS}, transfer.deadline))
    end
  end
  if transfer.state == 'receiving' then return end
  mark(transfer, transfer.deadline,
    isRunning and transfer.deadline < transfer.endOfLife)
end

local function takeId(transfer, kind, style)
  local id = tonumber(call.randomId) - 1
  repeat
    id = id + 1
    if (style or limits.ids) == 'sequential' then
      id = run('BITPOS', base .. kind .. 's', 0)
      run('SETBIT', base .. kind .. 's', id, 1)
      transfer.sequential = true
    end
    transfer[kind] = string.format('%.0f', id)
  until run('HSETNX', INDEX, kind .. transfer[kind], transfer.name) == 1
end

local function freeId(transfer, kind)
  local id = transfer[kind]
  if not id or run('HGET', INDEX, kind .. id) ~= transfer.name then return end
  run('HDEL', INDEX, kind .. id)
  if transfer.sequential and tonumber(id) < 2 ^ 24 then
    run('SETBIT', base .. kind .. 's', id, 0)
  end
end

local function makeSpare(transfer)
  if transfer.spareSince then return end
  -- The microseconds keep the order of answers that became spare in one millisecond.
  transfer.spareSince = string.format('%.0f.%03d', now, clock[2] % 1000)
  list(SPARE, transfer, transfer.spareSince .. ':' .. transfer.name, true)
end

local function closeUpload(upload)
  forget(upload)
  local transfer = load(upload.transfer)
  if not transfer then return end
  transfer.uploads[upload.name] = nil
  save(transfer)
end

local function drop(transfer)
  if transfer.state ~= 'receiving' and transfer.deadline > now then
    mark(transfer, now)
  end
  dropRequest(transfer)
  dropAnswer(transfer)
  if transfer.keyed then run('HDEL', INDEX, transfer.scope) end
  list(SPARE, transfer, transfer.spareSince and transfer.spareSince .. ':' .. transfer.name, false)
  for key in pairs(FIELD_OF) do setEntry(key, transfer, nil) end
  freeId(transfer, 'requestId')
  freeId(transfer, 'responseId')
  forget(transfer, -1)
end

-- The first release can put off a deadline in format 2, but not that of its hash.
local function isOver(record)
  return record.deadline <= now or record.state == 'receiving' and isInBucket(record)
    and run('HEXISTS', requestKey(record), 'head') == 0
end

-- Gives the record unless its time is up, in which case it ends here.
local function live(name)
  local record = name and load(name)
  if not record or not isOver(record) then return record end
  if record.transfer then closeUpload(record) else drop(record) end
end

-- Redis has freed their bytes already. This corrects the counts.
local function sweep(most)
  local due = run('ZRANGEBYSCORE', DEADLINES, '-inf', now, 'LIMIT', 0, most)
  for _, name in ipairs(due) do
    live(name)
    run('ZREM', DEADLINES, name)
  end
  return #due > 0
end

local function packetSize(transfer, index)
  local field = run('HGET', requestKey(transfer), index)
  if not field then return 0 end
  if not isInBucket(transfer) then return run('HSTRLEN', requestKey(transfer), field) end
  return tonumber(run('HGET', requestKey(transfer), 'size:' .. field))
end

-- Stops counting a packet, and gives the field that still holds its bytes.
local function unlistPacket(transfer, index)
  local field = run('HGET', requestKey(transfer), index)
  if not field then return end
  local size = packetSize(transfer, index)
  run('HDEL', requestKey(transfer), index, 'tag:' .. field)
  transfer.received = transfer.received - 1
  transfer.requestBytes = transfer.requestBytes - size
  hold(transfer, -size - ${PACKET_COST})
  return field
end

local function dropPacket(transfer, index)
  local field = unlistPacket(transfer, index)
  if not field then return end
  run('HDEL', requestKey(transfer), field, 'size:' .. field)
  review(transfer.name, field)
end

-- The shared keys go with the last record, even if no server is left.
local function expireShared()
  local last = latest(DEADLINES)
  if not last then return run('UNLINK', unpack(SHARED)) end
  for _, key in ipairs(SHARED) do run('PEXPIREAT', key, last) end
end
`;
