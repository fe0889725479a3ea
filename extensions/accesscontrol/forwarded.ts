import { isIP } from 'node:net';
import { addressMatcher, continueWith, defineTag, next, type Request } from 'ozoned';

const items = ({ headers }: Request, name: string): string[] =>
  String(headers[name] ?? '')
    .split(',')
    .map((item) => item.trim().toLowerCase());

/** An item of `X-Forwarded-For` as an address. Some proxies add a port or brackets. */
function toAddress(item: string): string | undefined {
  const [, v6, v4] = /^\[(.+)\](?::\d+)?$|^(?:::ffff:)?([\d.]+)(?::\d+)?$/.exec(item) ?? [];
  const address = v6 ?? v4 ?? item;
  return isIP(address) && !address.includes('%') ? address : undefined;
}

export const allowForwardFor = defineTag({
  attributes: { 'check-equal-ip': { type: 'boolean', default: false }, trusted: { default: '' } },
  create({ attributes }) {
    const isTrusted = addressMatcher(attributes.trusted.split(/[\s,]+/).filter(Boolean));
    return {
      handle(request) {
        const { peerAddress } = request;
        // Each proxy appends. What stands left of the first stranger is whatever that stranger chose to send.
        const hops = items(request, 'x-forwarded-for').map(toAddress);
        const index = hops.findLastIndex((hop) => !hop || (hop !== peerAddress && !isTrusted(hop)));
        const remoteAddress = hops[Math.max(index, 0)];
        if (!remoteAddress || (attributes['check-equal-ip'] && hops.at(-1) !== peerAddress)) {
          request.explain?.('X-Forwarded-For is absent, malformed, or does not end with the peer');
          return next();
        }
        request.explain?.(`the client is ${remoteAddress}`);
        return continueWith(request.with({ remoteAddress }));
      },
    };
  },
});

export const allowForwardProto = defineTag({
  create: () => ({
    handle(request) {
      const scheme = items(request, 'x-forwarded-proto').at(-1);
      const known = scheme === 'http' || scheme === 'https';
      request.explain?.(known ? `the client used ${scheme}` : 'X-Forwarded-Proto is absent or malformed');
      return known ? continueWith(request.with({ ssl: scheme === 'https' })) : next();
    },
  }),
});
