// The Lua script's steps for transfers whose bytes are objects in a bucket.
// docs/redis.md describes the keys.

/** Starts the name of a transfer in format 2, and so the names of its objects. */
export const IN_BUCKET = "v2.";

/** Each object is checked this often, because 0.1.0 drops transfers without marking their objects. */
export const REVIEW_MS = 600_000;

/** The longest that `RedisBodies.put` may take. */
const PUT_MS = 600_000;

/** How long after its transfer's life an object is remembered, if no server collects it. */
const REMEMBERED_MS = 30 * 24 * 3_600_000;

/** In this Lua, an object is `<transfer>/<group>/<number>`. A group is an intake's name, or `answer`. */
export const OBJECTS_SCRIPT = `
-- Gives the transfer if it still needs the group. An unneeded group is never needed again.
local function transferNeeding(name, group)
  local transfer = live(name)
  if not transfer then return end
  if group == 'answer' then return not transfer.failed and transfer end
  if transfer.state == 'answered' then return end
  local isNeeded = cmd('HEXISTS', requestKey(transfer), group) == 1
    or transferOf(live('upload:' .. group))
  return isNeeded and transfer
end

local function reviewLater(object, transfer)
  cmd('ZADD', OBJECTS, math.min(transfer.deadline, after(${REVIEW_MS})), object)
end

-- Records an object before it is put, so that it is deleted even if its server dies.
function steps.record()
  local transfer = transferNeeding(args.transfer, args.group)
  if not transfer then return end
  local group = args.transfer .. '/' .. args.group
  reviewLater(group .. '/' .. args.number, transfer)
  local keepUntil = after(${REMEMBERED_MS}, transfer.endOfLife)
  if now + cmd('PTTL', OBJECTS) < keepUntil then cmd('PEXPIREAT', OBJECTS, keepUntil) end
  cmd('ZREMRANGEBYSCORE', PUTS, '-inf', now)
  cmd('ZADD', PUTS, after(${PUT_MS}), group)
  cmd('PEXPIRE', PUTS, ${PUT_MS})
  return 1
end

-- Gives objects to delete, and hides them from other servers for a lease.
-- An object whose put may still land is given again later.
function steps.collect()
  local hasSwept, doomed = sweep(args.most), {}
  local due = cmd('ZRANGEBYSCORE', OBJECTS, '-inf', now, 'LIMIT', 0, args.most)
  for _, object in ipairs(due) do
    local name, group = object:match('^(.*)/(.*)/')
    local transfer = transferNeeding(name, group)
    if transfer then reviewLater(object, transfer) else
      local putUntil = tonumber(cmd('ZSCORE', PUTS, name .. '/' .. group)) or 0
      cmd('ZADD', OBJECTS, math.max(putUntil, after(args.leaseMs)), object)
      doomed[#doomed + 1] = { object, putUntil <= now and 1 }
    end
  end
  return { doomed, (hasSwept or #due == args.most) and 1 }
end

function steps.collected()
  cmd('ZREM', OBJECTS, unpack(args.objects))
end

-- Says where packets are. It counts none as read, since that could end the transfer
-- and delete the objects before they are fetched.
function steps.places()
  local transfer = findAnswer()
  if not transfer then return 'unknownResponse' end
  if not isInBucket(transfer) then return end
  return { transfer.name, cmd('HMGET', answerKey(transfer), unpack(args.indexes)) }
end
`;
