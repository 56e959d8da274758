// The part of the Lua script that decides who gets room. It has the rules of store/ledger.ts.
import { MAX_MARKERS, MOST_QUIET, QUIET_MS } from "../../conventions.ts";

/** Lua. It follows `RECORDS_SCRIPT`. Servers of 0.1.0 leave stale members in `yielding`, `waiting` and `kept`. */
export const ROOM_SCRIPT = `
local QUIET_BEFORE = stamp(now - ${QUIET_MS} + 1)

local function evict(transfer)
  drop(transfer)
  local receipt = transfer.receipt or transfer.state == 'receiving' and transfer.leavesReceipt and ''
  if not receipt then return end
  mark(transfer, now)
  local expiry = after(transfer.idleMs)
  run('SET', receiptKey(transfer.scope), receipt)
  run('PEXPIREAT', receiptKey(transfer.scope), expiry)
  run('ZREMRANGEBYSCORE', RECEIPTS, '-inf', now)
  run('ZADD', RECEIPTS, expiry, transfer.scope)
  if run('ZCARD', RECEIPTS) > ${MAX_MARKERS} then
    run('UNLINK', receiptKey(run('ZPOPMIN', RECEIPTS)[1]))
  end
  run('PEXPIREAT', RECEIPTS, latest(RECEIPTS))
end

-- Gives the transfer that a member names, or removes the member if it is stale.
local function listed(key, member)
  local entry, name = member:match('^[^:]*:([^:]*:(.*))')
  local transfer = load(name)
  local yields = transfer and (transfer.state == 'receiving' or transfer.receipt)
  if yields and transfer[FIELD_OF[key]] == entry then
    if transfer.deadline - transfer.idleMs <= transfer.activeAt then return transfer end
    -- A server of 0.1.0 has put off its deadline, so it has been used since.
    transfer.activeAt, transfer.wait = transfer.deadline - transfer.idleMs, nil
    relist(transfer)
    save(transfer)
  end
  run('ZREM', key, member)
end

-- Says whether the account could shrink to goal, and if so shrinks it to most.
-- Quiet transfers go only for the room that is needed now.
local function shrink(account, measure, most, goal, asker)
  local field, first = measure .. account, '[' .. account .. ':'
  while used(field) > goal do
    if not sweep(32) then
      local oldest = run('ZRANGEBYLEX', SPARE, first, '(' .. account .. ';', 'LIMIT', 0, 1)[1]
      if not oldest then break end
      run('ZREM', SPARE, oldest)
      local spare = load(oldest:match('^[^:]*:[^:]*:(.*)'))
      if spare then evict(spare) end
    end
  end
  local excess, quiet = used(field) - goal, {}
  if excess <= 0 then return true end
  for _, member in ipairs(run('ZRANGEBYLEX', YIELDING, first,
    '(' .. account .. ':' .. QUIET_BEFORE, 'LIMIT', 0, ${MOST_QUIET + 1})) do
    if excess <= 0 then break end
    local other = listed(YIELDING, member)
    if other and other ~= asker then
      excess = excess - (measure == 'bytes' and other.held or 1)
      quiet[#quiet + 1] = other
      if #quiet == ${MOST_QUIET} then excess = 0 end
    end
  end
  if excess > 0 then return false end
  for _, other in ipairs(quiet) do
    if used(field) > most then evict(other) end
  end
  return used(field) <= most
end

-- If no waiting request could go on even after all other transfers had ended,
-- this drops the smallest in favour of the asker. The largest is never dropped.
local function endDeadlock(account, asker, size)
  local wait, room, others = asker.wait, size - asker.held, {}
  local least = wait.bytes
  -- The members have the figures, so that most refusals load no record.
  for _, member in ipairs(run('ZRANGEBYLEX', WAITING,
    '[' .. account .. ':' .. QUIET_BEFORE, '(' .. account .. ';')) do
    local held, limit, bytes, name = member:match(',(%d+),(%a+),(%d+):(.*)')
    if name ~= asker.name then
      others[#others + 1] = { held = tonumber(held), name = name, member = member }
      room = room - tonumber(held)
      if limit == wait.limit then least = math.min(least, tonumber(bytes)) end
    end
  end
  if least <= room then return false end
  local isStale = false
  for _, other in ipairs(others) do isStale = not listed(WAITING, other.member) or isStale end
  if isStale then return false end
  table.sort(others, function(a, b)
    return a.held < b.held or a.held == b.held and a.name < b.name
  end)
  local doomed = 0
  for _, other in ipairs(others) do
    if wait.bytes <= room or other.held > asker.held then break end
    room, doomed = room + other.held, doomed + 1
  end
  if wait.bytes > room then return false end
  for at = 1, doomed do evict(load(others[at].name)) end
  return true
end

-- A request gets bytes only while all its rest fits, so the last to get any can finish.
local function fitBytes(account, limit, demand)
  local size, bytes, asker = limits[limit], demand.bytes, demand.asker
  local arrived, rest = demand.arrived or 0, demand.rest or 0
  local roomIfAlone = size - (asker and asker.held or 0) - arrived
  local wanted = rest > bytes and rest <= roomIfAlone and rest or bytes
  local function fits() return shrink(account, 'bytes', size - bytes, size - wanted, asker) end
  if fits() then return true end
  if not asker then return false end
  -- To drop others would not help a request that can never fit.
  asker.wait = wanted <= roomIfAlone and { limit = limit, bytes = arrived + wanted } or nil
  touch(asker)
  return asker.wait and endDeadlock(account, asker, size) and fits()
end

-- Until kept answers are quiet they cannot give way, so they take no place from new transfers.
local function countKept(account, most)
  -- An answer that has expired must not be counted.
  while used('transfers' .. account) > most and sweep(32) do end
  run('ZREMRANGEBYLEX', KEPT, '[' .. account .. ':', '(' .. account .. ':' .. QUIET_BEFORE)
  return run('ZLEXCOUNT', KEPT, '[' .. account .. ':', '(' .. account .. ';')
end

-- Adds a demand to the counts if room can be made, or names the limit in the way.
local function claim(demand)
  for _, rule in ipairs {
    { call.owner, 'maxOwnerTransfers', 'maxOwnerBytes' },
    { '', 'maxTransfers', 'maxStoredBytes' },
  } do
    local account, countLimit, byteLimit = rule[1], rule[2], rule[3]
    if account and demand.transfers then
      local most = limits[countLimit] - demand.transfers
      most = most + countKept(account, most)
      if not shrink(account, 'transfers', most, most) then return countLimit end
    end
    if account and not fitBytes(account, byteLimit, demand) then return byteLimit end
  end
  adjust(call.owner, demand.bytes, demand.transfers)
end
`;
