// The Lua script's steps: one function for each method that a `SplitStore` must have.
import { LINGER_MS, PACKET_COST } from "../../conventions.ts";
import { IN_BUCKET } from "./objects.ts";
import { NEEDS_BODIES } from "../replies.ts";

/**
 * In this Lua, `ARGV[2]` is a head, a summary or a packet's places. Lua copies and hashes every
 * string, so packets are written and read by plain commands beside the script.
 */
export const STEPS_SCRIPT = `
local steps = {}

local function find(kind, id)
  local field = args.keyed and args.scope or (id and kind .. id)
  local transfer = field and live(cmd('HGET', INDEX, field))
  -- A running request may keep its id from others, but cannot be found by it.
  if transfer and not args.keyed and transfer.state == 'running' then return end
  return transfer and transfer.scope == args.scope and transfer
end

local function findAnswer()
  local transfer = find('responseId', args.responseId)
  return transfer and transfer.responseId == args.responseId and transfer
end

local function lacksBodies(transfer)
  return isInBucket(transfer) and not args.hasBodies and redis.error_reply('${NEEDS_BODIES}')
end

local function running()
  local transfer = live(args.transfer)
  return transfer and transfer.state == 'running' and transfer
end

local function whyGone()
  return isMarked('!' .. args.scope) and 'interrupted' or 'unknownRequest'
end

-- Says why a run lost its transfer. If the key has a new transfer, the marker is that one's.
local function whyRunGone() return find() and 'unknownRequest' or whyGone() end

local function countOf(transfer)
  return transfer.count == 'Infinity' and math.huge or tonumber(transfer.count)
end

local function open()
  local transfer = {
    name = (args.hasBodies and '${IN_BUCKET}' or '') .. args.intake,
    scope = args.scope, owner = args.owner,
    keyed = args.keyed, state = 'receiving', held = args.cost,
    idleMs = math.min(limits.idleTimeoutMs, 9e13),
    endOfLife = after(limits.maxLifetimeMs), count = args.count,
    received = 0, requestBytes = 0, uploads = {},
    answered = 0, answerCost = 0, seen = 0, leavesReceipt = args.leavesReceipt,
  }
  takeId(transfer, 'requestId')
  if args.keyed then cmd('HSET', INDEX, args.scope, transfer.name) end
  cmd('HSET', requestKey(transfer), 'head', ARGV[2])
  if args.hasBodies then cmd('SET', (format1Keys(transfer)), 2) end
  return transfer
end

-- Gives the request's size if one intake grew by extra bytes. Copies of a packet count once.
local function sizeWith(transfer, growing, extra)
  local size, largest = transfer.requestBytes, {}
  for name in pairs(transfer.uploads) do
    local intake = load(name)
    local bytes = intake.held - ${PACKET_COST} + (intake == growing and extra or 0)
    local counted = largest[intake.index]
      or packetSize(transfer, intake.index)
    size = size + math.max(bytes - counted, 0)
    largest[intake.index] = math.max(bytes, counted)
  end
  return size
end

-- A take-over changes the transfer's id, and so shuts out earlier intakes.
local function transferOf(intake)
  local transfer = intake and live(intake.transfer)
  return transfer and transfer.requestId == intake.requestId and transfer
end

local function start(transfer)
  transfer.state, transfer.completedBy, transfer.wait = 'running', args.intake, nil
  if not args.mayReopen then freeId(transfer, 'requestId') end
  touch(transfer)
  local head = cmd('HGET', requestKey(transfer), 'head')
  return { transfer.name, head, transfer.received, transfer.requestBytes }
end

-- Undoes start. The marker that was written ahead goes, since the handler has done nothing.
local function reopen(transfer)
  transfer.state, transfer.completedBy = 'receiving', nil
  cmd('ZREM', MARKERS, transfer.scope, '!' .. transfer.scope)
  touch(transfer)
end

-- Gives what the held copy of a packet counts, which a new copy will free.
local function costOfCopy(transfer, index)
  if cmd('HEXISTS', requestKey(transfer), index) == 0 then return 0 end
  return packetSize(transfer, index) + ${PACKET_COST}
end

function steps.admit()
  local transfer = find('requestId', args.requestId)
  if transfer then
    if (args.requestId or transfer.requestId) ~= transfer.requestId then
      return 'unknownRequest'
    end
    if (args.count or transfer.count) ~= transfer.count then return 'countConflict' end
    if tonumber(args.index) >= countOf(transfer) then return 'badIndex' end
    if transfer.state ~= 'receiving' then return 'whole' end
    if lacksBodies(transfer) then return lacksBodies(transfer) end
  elseif args.requestId or isMarked(args.scope) or whyGone() == 'interrupted' then
    return whyGone()
  end
  local refusal = claim(transfer
    and { bytes = ${PACKET_COST}, asker = transfer, replaced = costOfCopy(transfer, args.index) }
    or { bytes = ${PACKET_COST} + args.cost, transfers = 1 })
  if refusal then return refusal end
  transfer = transfer or open()
  local intake = {
    name = 'upload:' .. args.intake, transfer = transfer.name, index = args.index,
    owner = args.owner, held = ${PACKET_COST}, deadline = after(transfer.idleMs),
    requestId = transfer.requestId,
    requestLength = math.min(9e13, args.requestLength
      or countOf(transfer) < math.huge and countOf(transfer) * (args.length or 0) or 0),
  }
  save(intake)
  transfer.uploads[intake.name] = true
  touch(transfer)
  return { transfer.name }
end

function steps.reserve()
  local intake = live('upload:' .. args.intake)
  local transfer = transferOf(intake)
  if not transfer then return 'unknownRequest' end
  local bytes, isReceiving = args.bytes, transfer.state == 'receiving'
  if sizeWith(transfer, intake, bytes) > limits.maxRequestBytes then
    if isReceiving then drop(transfer) end
    return 'maxRequestBytes'
  end
  local refusal = claim {
    bytes = bytes, asker = isReceiving and transfer, arrived = intake.held,
    replaced = isReceiving and costOfCopy(transfer, intake.index),
    rest = isReceiving and (intake.requestLength or 0) - sizeWith(transfer, intake, 0),
  }
  if refusal then return refusal end
  intake.held, intake.deadline = intake.held + bytes, after(transfer.idleMs)
  save(intake)
  if isReceiving then touch(transfer) end
  return 'reserved'
end

-- The packet is already written: to the bucket, or to args.key under its intake's name.
function steps.commit()
  local intake = live('upload:' .. args.intake)
  if intake then closeIntake(intake) end
  local transfer = transferOf(intake)
  if not transfer or transfer.state ~= 'receiving' then
    if args.key then cmd('HDEL', args.key, args.intake) else review(args.transfer, args.intake) end
    return transfer and args.keyed and 'whole' or 'unknownRequest'
  end
  dropPacket(transfer, intake.index)
  local key = requestKey(transfer)
  cmd('HSET', key, intake.index, args.intake)
  if args.tag then cmd('HSET', key, 'tag:' .. args.intake, args.tag) end
  if isInBucket(transfer) then
    cmd('HSET', key, args.intake, ARGV[2], 'size:' .. args.intake, args.size)
    cmd('ZREM', PUTS, transfer.name .. '/' .. args.intake)
  end
  local size = packetSize(transfer, intake.index)
  transfer.received = transfer.received + 1
  transfer.requestBytes = transfer.requestBytes + size
  hold(transfer, size + ${PACKET_COST})
  transfer.wait = nil
  if transfer.received >= countOf(transfer) then return start(transfer) end
  touch(transfer)
  return tonumber(transfer.requestId)
end

function steps.abandon()
  if args.transfer then review(args.transfer, args.intake) end
  local intake = live('upload:' .. args.intake)
  if intake then closeIntake(intake) end
  local transfer = intake and live(intake.transfer) or find()
  if not transfer then return end
  -- The commit's reply was lost, so no handler runs. A repeated packet may start it.
  if transfer.state == 'running' and transfer.completedBy == args.intake then
    retakeRequestId(transfer)
    reopen(transfer)
  elseif transfer.state == 'receiving' and transfer.received == 0
    and not next(transfer.uploads) and intake and intake.transfer == transfer.name then
    drop(transfer)
  end
end

function steps.take()
  local transfer = running()
  if not transfer then return end
  local size = packetSize(transfer, args.index)
  local field = cmd('HGET', requestKey(transfer), args.index)
  if not args.keep then unlistPacket(transfer, args.index) end
  touch(transfer)
  local places = field and isInBucket(transfer) and cmd('HGET', requestKey(transfer), field)
  return field and { field, size, places }
end

function steps.reopen()
  local transfer = running()
  if not transfer then return whyRunGone() end
  if not retakeRequestId(transfer) then takeId(transfer, 'requestId') end
  reopen(transfer)
  return tonumber(transfer.requestId)
end

function steps.renew()
  local transfer = running()
  if transfer then touch(transfer) end
  return transfer and 1
end

-- The packets from args.first on are already in args.key, or are listed in args.places.
function steps.append()
  local transfer = running()
  local refusal = not transfer and whyRunGone() or claim { bytes = args.cost }
  if refusal then
    for at = 0, args.key and args.count - 1 or -1 do cmd('HDEL', args.key, args.first + at) end
    return refusal
  end
  for at, place in ipairs(args.places or {}) do
    cmd('HSET', answerKey(transfer), args.first + at - 1, place)
  end
  transfer.held = transfer.held + args.cost
  transfer.answerCost = transfer.answerCost + args.cost
  transfer.answered = args.first + args.count
  touch(transfer)
  return 'appended'
end

function steps.finish()
  local transfer = running()
  if not transfer then
    review(args.transfer, 'answer')
    return whyRunGone()
  end
  dropRequest(transfer)
  freeId(transfer, 'requestId')
  hold(transfer, args.cost - transfer.requestBytes - transfer.received * ${PACKET_COST})
  transfer.requestBytes, transfer.received = 0, 0
  if args.failed then
    dropAnswer(transfer)
    cmd('HSET', answerKey(transfer), 0, '')
    hold(transfer, ${PACKET_COST} - transfer.answerCost)
    transfer.answered, transfer.failed = 1, true
  end
  local draft = answerKey(transfer)
  cmd('HSET', draft, 'summary', ARGV[2])
  transfer.state = 'answered'
  takeId(transfer, 'responseId')
  cmd('RENAME', draft, answerKey(transfer))
  if isInBucket(transfer) then
    cmd('SET', select(2, format1Keys(transfer)), 2)
    if not args.failed then cmd('ZREM', PUTS, transfer.name .. '/answer') end
  end
  touch(transfer)
  return tonumber(transfer.responseId)
end

-- Gives a keyed caller its answer's id, which is part of the answer's Redis key.
function steps.locate()
  local transfer = find()
  if not transfer then return whyGone() end
  if transfer.state == 'receiving' then
    return redis.error_reply('A completing packet was taken back, and must be repeated')
  end
  return tonumber(transfer.responseId) or 'running'
end

function steps.read()
  local transfer = findAnswer()
  if not transfer then return 'unknownResponse' end
  -- Packets count as read only if the server fetched them from this transfer's objects.
  if isInBucket(transfer) or args.transfer then
    if args.transfer ~= transfer.name then return 'unknownResponse' end
  end
  local key = answerKey(transfer)
  local found
  for _, index in ipairs(args.indexes) do
    if cmd('HEXISTS', key, index) == 1 then
      found = found or { transfer.answered, cmd('HGET', key, 'summary') }
      if not args.leavesReceipt then
        transfer.seen = transfer.seen + cmd('HSETNX', key, 'seen' .. index, '')
      end
    end
  end
  if not found then return 'badIndex' end
  transfer.keepsAnswer = transfer.keepsAnswer or args.keepsAnswer
  if transfer.seen < transfer.answered then touch(transfer)
  elseif not args.keyed then drop(transfer)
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
  cmd('UNLINK', receiptKey(args.scope))
  -- Without a transfer, the release may have overtaken the first packet.
  mark(transfer or { keyed = args.keyed, scope = args.scope, idleMs = limits.idleTimeoutMs }, now)
end

function steps.usage()
  sweep(-1)
  return { used('transfers'), used('bytes') }
end
`;
