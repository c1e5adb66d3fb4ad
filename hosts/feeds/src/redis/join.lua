-- Returns the stream's last id and the fences that stand, as of one moment.
--
-- An id's first half is the stream's epoch: the time of its creation, in microseconds. Redis takes
-- that for milliseconds, far ahead of its clock, so XADD keeps it and counts up the second half.
local head = ''
if redis.call('TYPE', KEYS[1]).ok ~= 'none' then
  local info = redis.call('XINFO', 'STREAM', KEYS[1])
  for i = 1, #info, 2 do
    if info[i] == 'last-generated-id' then head = info[i + 1] end
  end
end
local time = redis.call('TIME')
if (tonumber(head:match('^%d+')) or 0) < time[1] * 10000 then
  head = redis.call('XADD', KEYS[1], time[1] .. string.format('%06d', time[2]) .. '-0', 'm', ARGV[1])
end
return {head, redis.call('HVALS', KEYS[2])}
