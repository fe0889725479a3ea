import { bodyLength, type Reply } from '../../api/reply.js';
import type { Request } from '../../api/request.js';
import { errorInstead } from '../../chain/error-page.js';
import { precondition, rangeApplies } from './conditional.js';
import { applyRange } from './ranges.js';

/** Applies a request's conditions and ranges to its response, whichever step made it. May change `reply`. */
export function negotiate({ method, headers: asked }: Request, reply: Reply, ranges: boolean): Reply {
  if (reply.status !== 200 || (method !== 'GET' && method !== 'HEAD')) return reply;
  const { headers, body } = reply;
  const length = bodyLength(reply);
  if (length === undefined && !headers.etag && !headers['last-modified']) return reply;

  const outcome = precondition(asked, headers);
  if (outcome === 412) return errorInstead(reply, 412);
  if (outcome === 304) {
    const kept = Object.entries(headers).filter(([name]) => !/^content-(type|length|encoding|language)$/.test(name));
    return { status: 304, headers: Object.fromEntries(kept), relayed: reply.relayed };
  }

  if (length === undefined || body === undefined) return reply;
  if (!ranges) headers['accept-ranges'] = 'none';
  if (reply.relayed && !String(headers.etag).startsWith('"')) return reply;
  headers['accept-ranges'] ??= 'bytes';
  const wanted = asked.range !== undefined && method === 'GET' && headers['accept-ranges'] === 'bytes';
  if (!wanted || !rangeApplies(asked, headers)) return reply;
  return { ...applyRange(asked.range ?? '', reply, body, length), relayed: reply.relayed };
}
