// The part of the Lua script that decides who gets room. It mirrors rules/ledger.ts.
import { MAX_MARKERS, MOST_QUIET, QUIET_MS } from "../../conventions.ts";

/** This Lua needs `RECORDS_SCRIPT` before it. */
export const ROOM_SCRIPT = `
local QUIET_BEFORE = stamp(now - ${QUIET_MS} + 1)

-- Makes a receipt and the marker of its key expire together.
local function expireReceipt(scope, expiry)
  mark({ keyed = true, scope = scope, idleMs = 0 }, expiry)
  cmd('PEXPIREAT', receiptKey(scope), expiry)
  cmd('ZADD', RECEIPTS, expiry, scope)
  cmd('ZREMRANGEBYSCORE', RECEIPTS, '-inf', now)
  if cmd('ZCARD', RECEIPTS) > ${MAX_MARKERS} then
    cmd('UNLINK', receiptKey(cmd('ZPOPMIN', RECEIPTS)[1]))
  end
  local last = latest(RECEIPTS)
  if last then cmd('PEXPIREAT', RECEIPTS, last) end
end

local function evict(transfer)
  drop(transfer)
  local receipt = transfer.receipt or transfer.state == 'receiving' and transfer.leavesReceipt and ''
  if not receipt or not transfer.keyed then return end
  cmd('SET', receiptKey(transfer.scope), receipt)
  expireReceipt(transfer.scope, math.min(after(transfer.idleMs), transfer.endsBy or math.huge))
end

-- Gives the transfer that a member names. Removes a stale member, which servers
-- of 0.1.0 leave in the sets yielding, waiting and kept.
local function transferListed(key, member)
  local entry, name = member:match('^[^:]*:([^:]*:(.*))')
  local transfer = load(name)
  local yields = transfer and (transfer.state == 'receiving' or transfer.receipt)
  if yields and transfer[FIELD_OF[key]] == entry then
    if transfer.deadline - transfer.idleMs <= transfer.activeAt then return transfer end
    -- A server of 0.1.0 has extended the deadline, so the transfer is still in use.
    transfer.activeAt, transfer.wait = transfer.deadline - transfer.idleMs, nil
    relist(transfer)
    save(transfer)
  end
  cmd('ZREM', key, member)
end

-- Says whether the account's use could fall to goal. If so, evicts quiet transfers
-- only until the use is down to most, which is the room that is needed now.
local function shrink(account, measure, most, goal, asker)
  local field, first = measure .. account, '[' .. account .. ':'
  while used(field) > goal do
    if not sweep(32) then
      local oldest = cmd('ZRANGEBYLEX', SPARE, first, '(' .. account .. ';', 'LIMIT', 0, 1)[1]
      if not oldest then break end
      cmd('ZREM', SPARE, oldest)
      local spare = load(oldest:match('^[^:]*:[^:]*:(.*)'))
      if spare then evict(spare) end
    end
  end
  local excess, quiet = used(field) - goal, {}
  if excess <= 0 then return true end
  for _, member in ipairs(cmd('ZRANGEBYLEX', YIELDING, first,
    '(' .. account .. ':' .. QUIET_BEFORE, 'LIMIT', 0, ${MOST_QUIET + 1})) do
    if excess <= 0 then break end
    local other = transferListed(YIELDING, member)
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
  -- Each member carries its sizes, so that most refusals load no record.
  for _, member in ipairs(cmd('ZRANGEBYLEX', WAITING,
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
  for _, other in ipairs(others) do isStale = not transferListed(WAITING, other.member) or isStale end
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

-- A request gets room only if all its remaining bytes fit, so that one can always finish.
local function fitBytes(account, limit, demand)
  local size, bytes, asker = limits[limit], demand.bytes, demand.asker
  local arrived, rest = demand.arrived or 0, demand.rest or 0
  local held, replaced = asker and asker.held or 0, demand.replaced or 0
  -- A request with no room for two copies of a packet may pass the limit by one copy.
  if held + replaced > size then size = size + replaced end
  local roomIfAlone = size - held - arrived
  local wanted = rest > bytes and rest <= roomIfAlone and rest or bytes
  local function fits() return shrink(account, 'bytes', size - bytes, size - wanted, asker) end
  if fits() then return true end
  if not asker then return false end
  -- A request that can never fit does not wait, since evicting others would not help.
  asker.wait = wanted <= roomIfAlone and { limit = limit, bytes = arrived + wanted } or nil
  touch(asker)
  return asker.wait and endDeadlock(account, asker, size) and fits()
end

-- Counts the kept answers that are too recent to evict. The limits on transfers
-- leave them out, or they would keep new transfers away.
local function countKept(account, most)
  -- An answer that has expired must not be counted.
  while used('transfers' .. account) > most and sweep(32) do end
  cmd('ZREMRANGEBYLEX', KEPT, '[' .. account .. ':', '(' .. account .. ':' .. QUIET_BEFORE)
  return cmd('ZLEXCOUNT', KEPT, '[' .. account .. ':', '(' .. account .. ';')
end

-- Adds a demand to the counts if room can be made, or names the limit in the way.
local function claim(demand)
  for _, rule in ipairs {
    { args.owner, 'maxOwnerTransfers', 'maxOwnerBytes' },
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
  charge(args.owner, demand.bytes, demand.transfers)
end
`;
