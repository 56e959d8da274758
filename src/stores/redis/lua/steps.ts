// The Lua script's steps: one function for each method that a `SplitStore` must have.
import { LINGER_MS, PACKET_COST } from "../../conventions.ts";
import { IN_BUCKET } from "./objects.ts";
import { NEEDS_BODIES } from "../replies.ts";

/**
 * Lua. `ARGV[2]` is a head, a summary or a packet's places. Lua copies and hashes every string that
 * it sees, so packets are written and read by plain commands beside the script.
 */
export const STEPS_SCRIPT = `
local steps = {}

local function find(kind, id)
  local field = call.keyed and call.scope or (id and kind .. id)
  local transfer = field and live(run('HGET', INDEX, field))
  return transfer and transfer.scope == call.scope and transfer
end

local function findAnswer()
  local transfer = find('responseId', call.responseId)
  return transfer and transfer.responseId == call.responseId and transfer
end

local function lacksBodies(transfer)
  return isInBucket(transfer) and not call.hasBodies and redis.error_reply('${NEEDS_BODIES}')
end

local function running()
  local transfer = live(call.transfer)
  return transfer and transfer.state == 'running' and transfer
end

local function gone()
  return isMarked('!' .. call.scope) and 'interrupted' or 'unknownRequest'
end

-- If the key has a transfer again, the marker was written ahead for that one.
local function runGone() return find() and 'unknownRequest' or gone() end

local function countOf(transfer)
  return transfer.count == 'Infinity' and math.huge or tonumber(transfer.count)
end

local function open()
  local transfer = {
    name = (call.hasBodies and '${IN_BUCKET}' or '') .. call.upload,
    scope = call.scope, owner = call.owner,
    keyed = call.keyed, state = 'receiving', held = call.cost,
    idleMs = math.min(limits.idleTimeoutMs, 9e13),
    endOfLife = after(limits.maxLifetimeMs), count = call.count,
    received = 0, requestBytes = 0, uploads = {},
    answered = 0, answerCost = 0, seen = 0, leavesReceipt = call.leavesReceipt,
  }
  takeId(transfer, 'requestId')
  if call.keyed then run('HSET', INDEX, call.scope, transfer.name) end
  run('HSET', requestKey(transfer), 'head', ARGV[2])
  if call.hasBodies then run('SET', (firstKeys(transfer)), 2) end
  return transfer
end

-- The request's size with extra bytes more. Copies of a packet count once.
local function sizeWith(transfer, growing, extra)
  local size, largest = transfer.requestBytes, {}
  for name in pairs(transfer.uploads) do
    local upload = load(name)
    local bytes = upload.held - ${PACKET_COST} + (upload == growing and extra or 0)
    local counted = largest[upload.index]
      or packetSize(transfer, upload.index)
    size = size + math.max(bytes - counted, 0)
    largest[upload.index] = math.max(bytes, counted)
  end
  return size
end

-- A take-over changes the transfer's id, and so shuts out earlier uploads.
local function transferOf(upload)
  local transfer = upload and live(upload.transfer)
  return transfer and transfer.requestId == upload.requestId and transfer
end

local function start(transfer)
  transfer.state, transfer.completedBy, transfer.wait = 'running', call.upload, nil
  freeId(transfer, 'requestId')
  touch(transfer)
  local head = run('HGET', requestKey(transfer), 'head')
  return { transfer.name, head, transfer.received, transfer.requestBytes }
end

function steps.admit()
  local transfer = find('requestId', call.requestId)
  if transfer then
    if (call.requestId or transfer.requestId) ~= transfer.requestId then
      return 'unknownRequest'
    end
    if (call.count or transfer.count) ~= transfer.count then return 'countConflict' end
    if tonumber(call.index) >= countOf(transfer) then return 'badIndex' end
    if transfer.state ~= 'receiving' then return 'whole' end
    if lacksBodies(transfer) then return lacksBodies(transfer) end
  elseif call.requestId or isMarked(call.scope) or gone() == 'interrupted' then
    return gone()
  end
  local refusal = claim(transfer and { bytes = ${PACKET_COST}, asker = transfer }
    or { bytes = ${PACKET_COST} + call.cost, transfers = 1 })
  if refusal then return refusal end
  transfer = transfer or open()
  local upload = {
    name = 'upload:' .. call.upload, transfer = transfer.name, index = call.index,
    owner = call.owner, held = ${PACKET_COST}, deadline = after(transfer.idleMs),
    requestId = transfer.requestId,
    requestLength = math.min(9e13, call.requestLength
      or countOf(transfer) < math.huge and countOf(transfer) * (call.length or 0) or 0),
  }
  save(upload)
  transfer.uploads[upload.name] = true
  touch(transfer)
  return { transfer.name }
end

function steps.reserve()
  local upload = live('upload:' .. call.upload)
  local transfer = transferOf(upload)
  if not transfer then return 'unknownRequest' end
  local bytes, isReceiving = call.bytes, transfer.state == 'receiving'
  if sizeWith(transfer, upload, bytes) > limits.maxRequestBytes then
    if isReceiving then drop(transfer) end
    return 'maxRequestBytes'
  end
  local refusal = claim {
    bytes = bytes, asker = isReceiving and transfer, arrived = upload.held,
    rest = isReceiving and (upload.requestLength or 0) - sizeWith(transfer, upload, 0),
  }
  if refusal then return refusal end
  upload.held, upload.deadline = upload.held + bytes, after(transfer.idleMs)
  save(upload)
  if isReceiving then touch(transfer) end
  return 'reserved'
end

-- The body has just been written: to the bucket, or to call.key under its upload's name.
function steps.commit()
  local upload = live('upload:' .. call.upload)
  if upload then closeUpload(upload) end
  local transfer = transferOf(upload)
  if not transfer or transfer.state ~= 'receiving' then
    if call.key then run('HDEL', call.key, call.upload) else review(call.transfer, call.upload) end
    return transfer and call.keyed and 'whole' or 'unknownRequest'
  end
  dropPacket(transfer, upload.index)
  local key = requestKey(transfer)
  run('HSET', key, upload.index, call.upload)
  if call.tag then run('HSET', key, 'tag:' .. call.upload, call.tag) end
  if isInBucket(transfer) then
    run('HSET', key, call.upload, ARGV[2], 'size:' .. call.upload, call.size)
    run('ZREM', PUTS, transfer.name .. '/' .. call.upload)
  end
  local size = packetSize(transfer, upload.index)
  transfer.received = transfer.received + 1
  transfer.requestBytes = transfer.requestBytes + size
  hold(transfer, size + ${PACKET_COST})
  transfer.wait = nil
  if transfer.received >= countOf(transfer) then return start(transfer) end
  touch(transfer)
  return tonumber(transfer.requestId)
end

function steps.abandon()
  if call.transfer then review(call.transfer, call.upload) end
  local upload = live('upload:' .. call.upload)
  if upload then closeUpload(upload) end
  local transfer = upload and live(upload.transfer) or find()
  if not transfer then return end
  -- The reply to the commit was lost, so no handler runs, and a repeat may.
  if transfer.state == 'running' and transfer.completedBy == call.upload then
    transfer.state = 'receiving'
    run('ZREM', MARKERS, call.scope, '!' .. call.scope)
    touch(transfer)
  elseif transfer.state == 'receiving' and transfer.received == 0
    and not next(transfer.uploads) and upload and upload.transfer == transfer.name then
    drop(transfer)
  end
end

function steps.take()
  local transfer = running()
  if not transfer then return end
  local size = packetSize(transfer, call.index)
  local field = unlistPacket(transfer, call.index)
  touch(transfer)
  local places = field and isInBucket(transfer) and run('HGET', requestKey(transfer), field)
  return field and { field, size, places }
end

function steps.renew()
  local transfer = running()
  if transfer then touch(transfer) end
  return transfer and 1
end

-- Packets from the index call.first on have just been written to call.key, or have places.
function steps.append()
  local transfer = running()
  local refusal = not transfer and runGone() or claim { bytes = call.cost }
  if refusal then
    for at = 0, call.key and call.count - 1 or -1 do run('HDEL', call.key, call.first + at) end
    return refusal
  end
  for at, place in ipairs(call.places or {}) do
    run('HSET', answerKey(transfer), call.first + at - 1, place)
  end
  transfer.held = transfer.held + call.cost
  transfer.answerCost = transfer.answerCost + call.cost
  transfer.answered = call.first + call.count
  touch(transfer)
  return 'appended'
end

function steps.finish()
  local transfer = running()
  if not transfer then
    review(call.transfer, 'answer')
    return runGone()
  end
  dropRequest(transfer)
  hold(transfer, call.cost - transfer.requestBytes - transfer.received * ${PACKET_COST})
  transfer.requestBytes, transfer.received = 0, 0
  if call.failed then
    dropAnswer(transfer)
    run('HSET', answerKey(transfer), 0, '')
    hold(transfer, ${PACKET_COST} - transfer.answerCost)
    transfer.answered, transfer.failed = 1, true
  end
  local draft = answerKey(transfer)
  run('HSET', draft, 'summary', ARGV[2])
  transfer.state = 'answered'
  takeId(transfer, 'responseId')
  run('RENAME', draft, answerKey(transfer))
  if isInBucket(transfer) then
    run('SET', select(2, firstKeys(transfer)), 2)
    if not call.failed then run('ZREM', PUTS, transfer.name .. '/answer') end
  end
  touch(transfer)
  return tonumber(transfer.responseId)
end

-- Tells a keyed caller the id, with which it can name the answer's key.
function steps.locate()
  local transfer = find()
  if not transfer then return gone() end
  if transfer.state == 'receiving' then
    return redis.error_reply('A completing packet was taken back, and must be repeated')
  end
  return tonumber(transfer.responseId) or 'running'
end

function steps.read()
  local transfer = findAnswer()
  if not transfer then return 'unknownResponse' end
  -- Nothing is noted unless the bytes that the server has are this answer's.
  if isInBucket(transfer) or call.transfer then
    if call.transfer ~= transfer.name then return 'unknownResponse' end
  end
  local key = answerKey(transfer)
  local found
  for _, index in ipairs(call.indexes) do
    if run('HEXISTS', key, index) == 1 then
      found = found or { transfer.answered, run('HGET', key, 'summary') }
      if not call.leavesReceipt then
        transfer.seen = transfer.seen + run('HSETNX', key, 'seen' .. index, '')
      end
    end
  end
  if not found then return 'badIndex' end
  transfer.keepsAnswer = transfer.keepsAnswer or call.keepsAnswer
  if transfer.seen < transfer.answered then touch(transfer)
  elseif not call.keyed then drop(transfer)
  else
    freeId(transfer, 'responseId')
    makeSpare(transfer)
    touch(transfer, not transfer.keepsAnswer and math.min(${LINGER_MS}, transfer.idleMs))
  end
  return found
end

function steps.release()
  local transfer = find()
  if transfer then drop(transfer) end
  run('UNLINK', receiptKey(call.scope))
  -- Without a transfer, the release may have overtaken the first packet.
  mark(transfer or { keyed = call.keyed, scope = call.scope, idleMs = limits.idleTimeoutMs }, now)
end

function steps.usage()
  sweep(-1)
  return { used('transfers'), used('bytes') }
end
`;
