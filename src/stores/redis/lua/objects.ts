// The Lua script's steps for transfers whose bytes are objects in a bucket.
// docs/redis.md describes the keys.

/** Starts the name of a transfer in format 2, and so the names of its objects. */
export const IN_BUCKET = "v2.";

/** An object is looked at this often, since the first release drops transfers without a word. */
export const REVIEW_MS = 600_000;

/** The longest that `RedisBodies.put` may take. */
const PUT_MS = 600_000;

/** How long after its transfer's life an object is remembered, if no server collects it. */
const REMEMBERED_MS = 30 * 24 * 3_600_000;

/** Lua. An object is named `<transfer>/<group>/<number>`. Its group is an upload, or `answer`. */
export const OBJECTS_SCRIPT = `
-- Gives the object's transfer while it is needed. One that is not is never needed again.
local function needing(name, group)
  local transfer = live(name)
  if not transfer then return end
  if group == 'answer' then return not transfer.failed and transfer end
  if transfer.state == 'answered' then return end
  local isNeeded = run('HEXISTS', requestKey(transfer), group) == 1
    or transferOf(live('upload:' .. group))
  return isNeeded and transfer
end

local function reviewLater(object, transfer)
  run('ZADD', OBJECTS, math.min(transfer.deadline, after(${REVIEW_MS})), object)
end

-- Comes before each put, so that no object is unknown, whoever dies.
function steps.record()
  local transfer = needing(call.transfer, call.group)
  if not transfer then return end
  local group = call.transfer .. '/' .. call.group
  reviewLater(group .. '/' .. call.number, transfer)
  local keepUntil = after(${REMEMBERED_MS}, transfer.endOfLife)
  if now + run('PTTL', OBJECTS) < keepUntil then run('PEXPIREAT', OBJECTS, keepUntil) end
  run('ZREMRANGEBYSCORE', PUTS, '-inf', now)
  run('ZADD', PUTS, after(${PUT_MS}), group)
  run('PEXPIRE', PUTS, ${PUT_MS})
  return 1
end

-- Lends out objects to delete. One that may still be put is deleted again later.
function steps.collect()
  local hasSwept, doomed = sweep(call.most), {}
  local due = run('ZRANGEBYSCORE', OBJECTS, '-inf', now, 'LIMIT', 0, call.most)
  for _, object in ipairs(due) do
    local name, group = object:match('^(.*)/(.*)/')
    local transfer = needing(name, group)
    if transfer then reviewLater(object, transfer) else
      local putUntil = tonumber(run('ZSCORE', PUTS, name .. '/' .. group)) or 0
      run('ZADD', OBJECTS, math.max(putUntil, after(call.leaseMs)), object)
      doomed[#doomed + 1] = { object, putUntil <= now and 1 }
    end
  end
  return { doomed, (hasSwept or #due == call.most) and 1 }
end

function steps.collected()
  run('ZREM', OBJECTS, unpack(call.objects))
end

-- Says where packets are, and notes nothing: the last read may end the transfer.
function steps.places()
  local transfer = findAnswer()
  if not transfer then return 'unknownResponse' end
  if not isInBucket(transfer) then return end
  return { transfer.name, run('HMGET', answerKey(transfer), unpack(call.indexes)) }
end
`;
