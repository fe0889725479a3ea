import type { Context, Reply } from 'ozoned';

/** Makes the function that adds what the `cache` attribute asks for to a response. */
export function cacheHeaders(cache: string | undefined, context: Context): (reply: Reply) => Reply {
  if (cache === undefined) return (reply) => reply;
  if (!/^(no|\d{1,10})$/.test(cache)) {
    context.fail(`bad "cache" on <static>: expected a number of seconds or "no", got "${cache}"`, {
      attribute: 'cache',
    });
  }
  const seconds = cache === 'no' ? 0 : Number(cache);
  return (reply) => {
    reply.headers['cache-control'] = seconds === 0 ? 'no-cache' : `max-age=${seconds}`;
    if (seconds > 0) reply.headers.expires = new Date(Date.now() + seconds * 1000).toUTCString();
    return reply;
  };
}
