// The Lua script's steps for resuming, and for requests of unknown length.

/** This Lua needs `STEPS_SCRIPT` before it. */
export const RESUME_SCRIPT = `
-- Gives the first missing index. The search resumes at the one that was last saved.
local function firstMissing(transfer)
  local index = transfer.unbroken or 0
  while cmd('HEXISTS', requestKey(transfer), index) == 1 do index = index + 1 end
  transfer.unbroken = index
  return index
end

-- Drops the packets from the index first on. No packet below it may be missing.
local function dropFrom(transfer, first)
  transfer.unbroken = first
  if transfer.received == first then return end
  for _, field in ipairs(cmd('HKEYS', requestKey(transfer))) do
    if field:match('^%d+$') and tonumber(field) >= first then
      dropPacket(transfer, field)
    end
  end
end

function steps.inspect()
  local transfer = find()
  if not transfer then return whyGone() end
  if transfer.state ~= 'receiving' then return { transfer.state } end
  local key, packets = requestKey(transfer), {}
  for at = 0, (args.length or 0) - 1 do
    if #packets == transfer.received then break end
    local index = string.format('%.0f', args.start + at)
    local field = cmd('HGET', key, index)
    if field then
      local tag = cmd('HGET', key, 'tag:' .. field)
      packets[#packets + 1] = { index, packetSize(transfer, index), tag }
    end
  end
  return {
    tonumber(transfer.requestId), cmd('HGET', key, 'head'), transfer.received,
    transfer.requestBytes, transfer.deadline, packets,
  }
end

function steps.takeOver()
  local transfer = find()
  if transfer and transfer.state == 'receiving' then
    for name in pairs(transfer.uploads) do
      -- A server of 0.1.0 would not notice the new id, so its intakes are ended here.
      local intake = load(name)
      if not intake.requestId then forget(intake) end
    end
    -- The other intakes hold their room until they end, but no longer belong to the request.
    reviewIntakes(transfer)
    transfer.uploads = {}
    freeId(transfer, 'requestId')
    takeId(transfer, 'requestId', 'random')
    if args.trim then dropFrom(transfer, firstMissing(transfer)) end
    touch(transfer)
  elseif not transfer and whyGone() ~= 'interrupted' and not steps.receipt() then
    cmd('ZREM', MARKERS, args.scope)
  end
  return steps.inspect()
end

function steps.leaveReceipt()
  local transfer = find()
  local endsBy = args.lifeMs and after(args.lifeMs)
  if not transfer and endsBy and now + cmd('PTTL', receiptKey(args.scope)) > endsBy then
    expireReceipt(args.scope, endsBy)
  end
  if not transfer or transfer.state ~= 'answered' then return end
  if endsBy then
    transfer.endsBy = math.min(endsBy, transfer.endsBy or endsBy)
    -- Older servers know only endOfLife, and would otherwise extend the deadline.
    transfer.endOfLife = math.min(endsBy, transfer.endOfLife)
  end
  if transfer.receipt then return setDeadline(transfer, transfer.deadline) end
  transfer.receipt = ARGV[2]
  if args.isWhole then makeSpare(transfer) end
  touch(transfer)
end

function steps.receipt()
  return cmd('GET', receiptKey(args.scope))
end

function steps.seal()
  local transfer = find('requestId', args.requestId)
  if not transfer then return whyGone() end
  if transfer.requestId ~= args.requestId then return 'unknownRequest' end
  local count = countOf(transfer)
  if count ~= math.huge and count ~= args.count then return 'countConflict' end
  if transfer.state ~= 'receiving' then return 'whole' end
  if lacksBodies(transfer) then return lacksBodies(transfer) end
  if firstMissing(transfer) < args.count then
    save(transfer)
    return tonumber(transfer.requestId)
  end
  dropFrom(transfer, args.count)
  return start(transfer)
end
`;
