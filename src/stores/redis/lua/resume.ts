// The Lua script's steps for resuming, and for requests of unknown length.

/** Lua. It follows `STEPS_SCRIPT`. */
export const RESUME_SCRIPT = `
-- The search goes on where the last one stopped, if the record was saved since.
local function firstMissing(transfer)
  local index = transfer.unbroken or 0
  while run('HEXISTS', requestKey(transfer), index) == 1 do index = index + 1 end
  transfer.unbroken = index
  return index
end

-- All packets below the index first must be there.
local function dropFrom(transfer, first)
  transfer.unbroken = first
  if transfer.received == first then return end
  for _, field in ipairs(run('HKEYS', requestKey(transfer))) do
    if field:match('^%d+$') and tonumber(field) >= first then
      dropPacket(transfer, field)
    end
  end
end

function steps.inspect()
  local transfer = find()
  if not transfer then return gone() end
  if transfer.state ~= 'receiving' then return { transfer.state } end
  local key, packets = requestKey(transfer), {}
  for at = 0, (call.length or 0) - 1 do
    if #packets == transfer.received then break end
    local index = string.format('%.0f', call.start + at)
    local field = run('HGET', key, index)
    if field then
      local tag = run('HGET', key, 'tag:' .. field)
      packets[#packets + 1] = { index, packetSize(transfer, index), tag }
    end
  end
  return {
    tonumber(transfer.requestId), run('HGET', key, 'head'), transfer.received,
    transfer.requestBytes, transfer.deadline, packets,
  }
end

function steps.takeOver()
  local transfer = find()
  if transfer and transfer.state == 'receiving' then
    for name in pairs(transfer.uploads) do
      -- The first release compares no ids, so its uploads end here.
      local upload = load(name)
      if not upload.requestId then forget(upload) end
    end
    -- The bytes of the others count until they end, but no longer as the request's.
    reviewUploads(transfer)
    transfer.uploads = {}
    freeId(transfer, 'requestId')
    takeId(transfer, 'requestId', 'random')
    if call.trim then dropFrom(transfer, firstMissing(transfer)) end
    touch(transfer)
  elseif not transfer and gone() ~= 'interrupted' and not steps.receipt() then
    run('ZREM', MARKERS, call.scope)
  end
  return steps.inspect()
end

function steps.leaveReceipt()
  local transfer = find()
  if not transfer or transfer.state ~= 'answered' or transfer.receipt then return end
  transfer.receipt = ARGV[2]
  if call.isWhole then makeSpare(transfer) end
  touch(transfer)
end

function steps.receipt()
  return run('GET', receiptKey(call.scope))
end

function steps.seal()
  local transfer = find('requestId', call.requestId)
  if not transfer then return gone() end
  if transfer.requestId ~= call.requestId then return 'unknownRequest' end
  if countOf(transfer) ~= math.huge then return 'countConflict' end
  if transfer.state ~= 'receiving' then return 'whole' end
  if lacksBodies(transfer) then return lacksBodies(transfer) end
  if firstMissing(transfer) < call.count then
    save(transfer)
    return tonumber(transfer.requestId)
  end
  dropFrom(transfer, call.count)
  return start(transfer)
end
`;
