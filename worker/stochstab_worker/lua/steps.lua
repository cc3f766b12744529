-- What workers do to jobs. Any operation but `claim` may be repeated, as happens when its answer is lost.

local MAX_ATTEMPTS = 5
local CAUSES = {
  error = 'it met an internal error, which the worker logged under the id of this job.',
  memory = 'it ran out of memory. Make the job smaller, or give the workers more.',
  lapse = 'its worker process died or stopped answering. The logs of the worker and its system may say why.',
}
local CODES = {error = 'internal_error', memory = 'out_of_memory', lapse = 'worker_lost'}
local NO_ROOM = 'NOROOM The disk of the job store is full'
local GIVE_WAY = 'GIVEWAY The room on the disk of the job store is for an older job'
-- A step that has run this long, twice its turn, is not about to pause.
local OVERRUN_MS = 2000

local function fail(job, code, detail)
  finish(job, 'failed', cjson.encode({detail = detail, code = code}))
end

-- Returns the job if this step's outcome is still wanted, whoever holds its lease.
local function wanting(id, revision, step)
  local job = load(id)
  if unfinished(job) and job.revision == revision and redis.call('HEXISTS', key(id, 'parts'), step) == 0 then
    return job
  end
end

local function holds(id, step, token)
  return redis.call('HGET', key(id, 'leases'), step) == token
end

local function end_lease(id, step)
  redis.call('HDEL', key(id, 'leases'), step)
  redis.call('ZREM', LEASES, id .. ':' .. step)
end

-- Returns the leases whose tokens begin so. A token is 'holder:process:unique@began'.
local function leases_of(start)
  local found = {}
  for _, lease in ipairs(redis.call('ZRANGE', LEASES, 0, -1)) do
    local id, step = string.match(lease, '^(.*):(%d+)$')
    local token = redis.call('HGET', key(id, 'leases'), step)
    if token and string.sub(token, 1, #start) == start then
      local has_overrun = now - (string.match(token, '@(%d+)$') or now) > OVERRUN_MS
      found[#found + 1] = {id = id, step = step, has_overrun = has_overrun}
    end
  end
  return found
end

-- Removes the pieces that a field such as 'upload:step' counts.
local function drop_pieces(id, field)
  local token, count = string.match(redis.call('HGET', key(id, 'parts'), field) or '', '^(.*) (%d+)$')
  if not token then return end
  for n = 0, count - 1 do redis.call('HDEL', key(id, 'parts'), 'piece:' .. token .. ':' .. n) end
  redis.call('HDEL', key(id, 'parts'), field)
end

local function has_uploaded(id, step, token, count)
  return count == '0' or redis.call('HGET', key(id, 'parts'), 'upload:' .. step) == token .. ' ' .. count
end

-- Puts a value, of `count` uploaded pieces and the `last`, in place of the step's state.
local function supersede_state(id, step, field, token, count, last)
  local parts = key(id, 'parts')
  drop_pieces(id, 'pieces:state:' .. step)
  redis.call('HDEL', parts, 'state:' .. step)
  redis.call('HSET', parts, field, last)
  if count == '0' then return drop_pieces(id, 'upload:' .. step) end
  redis.call('HDEL', parts, 'upload:' .. step)
  redis.call('HSET', parts, 'pieces:' .. field, token .. ' ' .. count)
  redis.call('HSET', key(id), 'format', FORMAT_WITH_PIECES)
end

-- Offers a step again, which counts as no attempt, and drops what it had begun to write.
local function put_back(job, step)
  end_lease(job.id, step)
  drop_pieces(job.id, 'upload:' .. step)
  if tonumber(step) == job.chunks then
    redis.call('UNLINK', key(job.id, 'result'))
    redis.call('HDEL', key(job.id), 'writer')
  end
  offer(job, step)
end

-- Returns the one job that may go on while the disk is tight, or nil if all may. Jobs that shared the last of
-- the room could use it up with none of them finished, and so none to fetch and delete.
local function favoured()
  if not is_disk_tight() then return nil end
  local oldest, oldest_us = nil, math.huge
  for _, status in ipairs({'running', 'queued'}) do
    for _, id in ipairs(redis.call('SMEMBERS', PREFIX .. status)) do
      local created_us = tonumber(redis.call('HGET', key(id), 'created_us'))
      if created_us and created_us < oldest_us then oldest, oldest_us = id, created_us end
    end
  end
  return oldest
end

-- Takes room on a tight disk for a write, or returns the error to answer with.
local function lack_of_room(job, step, token, bytes)
  local room = redis.call('HGET', DISK, 'room')
  if not room then return nil end
  if tonumber(room) >= bytes then
    redis.call('HINCRBY', DISK, 'room', 0 - bytes)
    redis.call('HINCRBY', DISK, 'needed', bytes)
    return nil
  end
  if (favoured() or job.id) == job.id then return redis.error_reply(NO_ROOM) end
  if holds(job.id, step, token) then put_back(job, step) end
  return redis.error_reply(GIVE_WAY)
end

local function share_of(id, step)
  return tonumber(redis.call('HGET', key(id, 'parts'), 'share:' .. step) or 0)
end

local function retry(job, step, cause)
  end_lease(job.id, step)
  redis.call('HINCRBY', RETRIES, cause, 1)
  if redis.call('HINCRBY', key(job.id, 'attempts'), step, 1) < MAX_ATTEMPTS then return offer(job, step) end
  local what = tonumber(step) < job.chunks and 'Chunk ' .. (step + 1) .. ' of ' .. job.chunks or 'The last step'
  fail(job, CODES[cause],
       what .. ' was tried ' .. MAX_ATTEMPTS .. ' times and never finished. The last time, ' .. CAUSES[cause])
end

local function out_of_time(job, seconds, limit)
  if redis.call('HGET', key(job.id), 'seconds') + seconds <= tonumber(limit) then return false end
  fail(job, 'limit_exceeded', 'The job used more worker time than the limit max_job_seconds, which is ' .. limit ..
                              '. Make it smaller, or split it into several jobs.')
  return true
end

-- Iterates over the jobs with a step that a worker may take, in the order of their turns. It passes over those
-- that only a newer release can run.
local function in_turn(revisions)
  local passed, only = 0, favoured()
  revisions = cjson.decode(revisions)
  return function()
    while true do
      local id = redis.call('ZRANGE', READY, passed, passed)[1]
      if not id then return nil end
      local job = load(id)
      if not unfinished(job) or steps_to_hand_out(job) == 0 then
        redis.call('ZREM', READY, id)
      else
        passed = passed + 1
        local is_known = tonumber(job.format) <= FORMAT and tonumber(job.revision) <= (revisions[job.kind] or -1)
        if is_known and (only or id) == id then return job end
      end
    end
  end
end

-- Steps that were begun go first, so a job never has more paused steps than there were processes to run it.
local function lease_step(job, token, lease_ms)
  local id = job.id
  local step = redis.call('SPOP', key(id, 'pending'))
  if not step then
    step = job.next
    job.next = redis.call('HINCRBY', key(id), 'next', 1)
  end
  if steps_to_hand_out(job) > 0 then redis.call('ZADD', READY, now, id) else redis.call('ZREM', READY, id) end
  token = token .. '@' .. now
  redis.call('HSET', key(id, 'leases'), step, token)
  redis.call('ZADD', LEASES, now + lease_ms, id .. ':' .. step)
  if job.status == 'queued' then move(job, 'running', 'started_ms') end
  local paused = redis.call('HEXISTS', key(id, 'parts'), 'state:' .. step)
  return {id, job.kind, job.revision, job.chunks, step, token, paused}
end

-- Leases the next step of the job whose turn it is.
function op.claim(token, lease_ms, revisions)
  local job = in_turn(revisions)()
  return job and lease_step(job, token, lease_ms) or false
end

-- Returns a job that no process is working on, if a worker has at least so many steps and all have overrun.
-- One that has been put back for overrunning comes last, and only if `takes_long`.
local function held_up(holder, processes, revisions, takes_long, newest_first)
  local leases = leases_of(holder .. ':')
  if #leases < tonumber(processes) then return nil end
  for _, lease in ipairs(leases) do
    if not lease.has_overrun then return nil end
  end
  local newest, long
  for job in in_turn(revisions) do
    if redis.call('EXISTS', key(job.id, 'leases')) == 0 then
      if redis.call('HEXISTS', key(job.id), 'is_long') == 1 then
        long = long or job
      elseif newest_first ~= '1' then
        return job
      elseif not newest or tonumber(job.created_us) > tonumber(newest.created_us) then
        newest = job
      end
    end
  end
  return newest or (takes_long == '1' and long) or nil
end

function op.is_held_up(holder, processes, revisions, takes_long)
  return held_up(holder, processes, revisions, takes_long, '0') and 1 or 0
end

function op.claim_held_up(token, lease_ms, ...)
  local job = held_up(...)
  return job and lease_step(job, token, lease_ms) or false
end

-- Returns whether to go on. Writes only when a third of the lease has gone, since each write is an fsync.
function op.renew(id, revision, step, token, lease_ms, seconds, limit)
  local job = wanting(id, revision, step)
  if not job or out_of_time(job, seconds, limit) then return 0 end
  local lease = id .. ':' .. step
  if holds(id, step, token) and redis.call('ZSCORE', LEASES, lease) - now < lease_ms * 2 / 3 then
    redis.call('ZADD', LEASES, now + lease_ms, lease)
  end
  return 1
end

-- Stores a piece of a part or a state, other than its last, and returns whether to send the next.
function op.store_piece(id, revision, step, token, index, piece)
  local job = wanting(id, revision, step)
  if not (job and holds(id, step, token)) then return 0 end
  if has_uploaded(id, step, token, tostring(index + 1)) then return 1 end
  if not has_uploaded(id, step, token, index) then return 0 end
  if index == '0' then drop_pieces(id, 'upload:' .. step) end
  local refusal = lack_of_room(job, step, token, #piece)
  if refusal then return refusal end
  redis.call('HSET', key(id, 'parts'), 'piece:' .. token .. ':' .. index, piece,
             'upload:' .. step, token .. ' ' .. (index + 1))
  return 1
end

-- The first part to arrive counts, even from a worker whose lease has lapsed.
function op.store_part(id, revision, step, token, count, last, seconds, limit)
  local job = wanting(id, revision, step)
  if job and has_uploaded(id, step, token, count) and not out_of_time(job, seconds, limit) then
    local refusal = lack_of_room(job, step, token, #last)
    if refusal then return refusal end
    end_lease(id, step)
    redis.call('HINCRBY', key(id), 'partial', 0 - share_of(id, step))
    redis.call('HDEL', key(id, 'parts'), 'share:' .. step)
    redis.call('SREM', key(id, 'pending'), step)
    supersede_state(id, step, step, token, count, last)
    redis.call('HINCRBYFLOAT', key(id), 'seconds', seconds)
    if redis.call('HINCRBY', key(id), 'done', 1) == job.chunks then offer(job, job.chunks) end
  end
  call_workers()
end

-- Puts a step's new state in place of its last, and sends its job to the back of the line. Only the holder of
-- the lease may, since anyone else's state could be the older one.
function op.pause(id, revision, step, token, count, last, share, seconds, limit)
  local job = wanting(id, revision, step)
  local is_whole = job and holds(id, step, token) and has_uploaded(id, step, token, count)
  if is_whole and not out_of_time(job, seconds, limit) then
    local refusal = lack_of_room(job, step, token, #last)
    if refusal then return refusal end
    local before = share_of(id, step)
    share = math.max(before, tonumber(share))
    end_lease(id, step)
    supersede_state(id, step, 'state:' .. step, token, count, last)
    redis.call('HSET', key(id, 'parts'), 'share:' .. step, share)
    redis.call('HINCRBY', key(id), 'partial', share - before)
    redis.call('HINCRBYFLOAT', key(id), 'seconds', seconds)
    -- The step has moved on, so earlier failures say nothing against it.
    redis.call('HDEL', key(id, 'attempts'), step)
    redis.call('SADD', key(id, 'pending'), step)
    redis.call('ZADD', READY, 'NX', now, id)
  end
  call_workers()
end

-- A result arrives in pieces, so that no one write holds Redis up. Of two writers, the later one wins.
function op.store_result(id, revision, step, token, index, piece, total_bytes, result_format)
  local job = wanting(id, revision, step)
  local refusal = job and lack_of_room(job, step, token, #piece)
  if refusal then return refusal end
  if job and index == '0' then
    redis.call('UNLINK', key(id, 'result'))
    redis.call('HSET', key(id), 'writer', token)
  end
  if not job or redis.call('HGET', key(id), 'writer') ~= token then return 0 end
  if redis.call('LLEN', key(id, 'result')) == tonumber(index) then
    redis.call('RPUSH', key(id, 'result'), piece)
  end
  if total_bytes then
    redis.call('HSET', key(id), 'result_bytes', total_bytes, 'result_format', result_format)
    finish(job, 'succeeded')
    call_workers()
  end
  return 1
end

function op.replan(id, revision, step, _, new_revision, chunks, plan)
  local job = wanting(id, revision, step)
  if job then
    drop_work(job)
    schedule(job, new_revision, chunks, plan)
  end
  call_workers()
end

function op.refuse(id, revision, step, _, error)
  local job = wanting(id, revision, step)
  if job then finish(job, 'failed', error) end
  call_workers()
end

function op.give_back(id, revision, step, token, cause)
  local job = wanting(id, revision, step)
  if job and holds(id, step, token) then retry(job, step, cause) end
  call_workers()
end

-- Offers again every step that a worker held when it was stopped on purpose.
function op.hand_back(holder)
  for _, lease in ipairs(leases_of(holder .. ':')) do put_back(load(lease.id), lease.step) end
  call_workers()
end

-- Offers again the step of a process that was ended to make way for another job.
function op.make_way(holder, process)
  for _, lease in ipairs(leases_of(holder .. ':' .. process .. ':')) do
    put_back(load(lease.id), lease.step)
    if lease.has_overrun then redis.call('HSET', key(lease.id), 'is_long', 1) end
  end
  call_workers()
end

-- A worker's heartbeat, and the upkeep that goes with it. Returns the leases that lapsed.
function op.tend(worker, alive_ms, reap)
  redis.call('ZADD', WORKERS, now + alive_ms, worker)
  redis.call('ZREMRANGEBYSCORE', WORKERS, '-inf', now)
  forget_expired()
  local lapsed = reap == '1' and redis.call('ZRANGE', LEASES, '-inf', now, 'BYSCORE', 'LIMIT', 0, 500) or {}
  for _, lease in ipairs(lapsed) do
    local id, step = string.match(lease, '^(.*):(%d+)$')
    local job = load(id)
    redis.call('ZREM', LEASES, lease)
    if unfinished(job) then retry(job, step, 'lapse') end
  end
  call_workers()
  return lapsed
end

function op.leave(worker)
  redis.call('ZREM', WORKERS, worker)
end

function op.note_disk(room, needed)
  if room then redis.call('HSET', DISK, 'room', room, 'needed', needed) else redis.call('DEL', DISK) end
end
