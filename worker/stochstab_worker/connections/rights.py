"""What a Redis user must be allowed to do, and the check that it is."""

import json

from redis import Redis
from redis.exceptions import NoPermissionError

from stochstab_worker.scripts import ENDED, PREFIX

RULE = "~stochstab:* &stochstab:* +@read +@write +@scripting +@pubsub +@connection -@dangerous +time +info"
"""An ACL rule that grants it all."""

# Each command with arguments of the right number, which is all that Redis needs to judge it. K is a key.
COMMANDS = [
    *("BRPOP K 1", "DEL K", "EXISTS K", "GET K", "PEXPIREAT K 1", "SET K 1", "UNLINK K"),
    *("HDEL K f", "HEXISTS K f", "HGET K f", "HGETALL K", "HINCRBY K f 1", "HINCRBYFLOAT K f 1"),
    *("HKEYS K", "HMGET K f", "HSET K f 1", "LINDEX K 0", "LLEN K", "LPUSH K 1", "RPUSH K 1"),
    *("SADD K 1", "SCARD K", "SMEMBERS K", "SPOP K", "SREM K 1"),
    *("ZADD K 1 m", "ZCARD K", "ZRANGE K 0 1", "ZREM K m", "ZREMRANGEBYSCORE K 0 1", "ZSCORE K m"),
    *("INFO", "PING", "TIME", f"PUBLISH {ENDED} 1", f"SUBSCRIBE {ENDED}"),
]

_DENIED = """#!lua flags=no-writes
local denied = {}
for _, command in ipairs(cjson.decode(ARGV[1])) do
  if not redis.acl_check_cmd(unpack(command)) then denied[#denied + 1] = command[1] end
end
return denied
"""


def missing(redis: Redis) -> list[str]:
    """Return the commands that this client's user may not run on our keys and channel."""
    commands = [[PREFIX + "job" if word == "K" else word for word in line.split()] for line in COMMANDS]
    try:
        denied = redis.register_script(_DENIED)(args=[json.dumps(commands)])
    except NoPermissionError:
        return ["EVALSHA", "SCRIPT LOAD"]
    return [name.decode() for name in denied]
