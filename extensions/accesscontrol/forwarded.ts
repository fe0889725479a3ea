import { type Answer, addressMatcher, continueWith, defineTag, next, type Request, type Step } from 'ozoned';
import { normalizeAddress } from 'ozoned/toolkit';

const items = ({ headers }: Request, name: string): string[] =>
  String(headers[name] ?? '')
    .split(',')
    .map((item) => item.trim().toLowerCase());

/** An item of `X-Forwarded-For` as an address, spelt as a socket would spell it. Some proxies add a port or brackets. */
function toAddress(item = ''): string | undefined {
  const [, v6, v4] = /^\[(.+)\](?::\d+)?$|^([\d.]+)(?::\d+)?$/.exec(item) ?? [];
  return normalizeAddress(v6 ?? v4 ?? item);
}

/** Later conditions depend on these steps, so a dry run takes them too. */
const correcting = (handle: (request: Request) => Answer): Step => ({
  traits: { responds: 'never', steers: handle },
  handle,
});

export const allowForwardFor = defineTag({
  description:
    "Takes the client's address from `X-Forwarded-For`, whoever sends it: the rightmost that is neither `trusted` nor the peer's, or else the leftmost.",
  attributes: {
    'check-equal-ip': {
      type: 'boolean',
      default: false,
      description: "Ignores the header unless its last address is the peer's.",
    },
    trusted: {
      default: '',
      description: 'Addresses and CIDR blocks of other proxies in the header, separated by spaces or commas.',
    },
  },
  children: {},
  create({ attributes }) {
    const isTrusted = addressMatcher(attributes.trusted.split(/[\s,]+/).filter(Boolean));
    return correcting((request) => {
      const { peerAddress } = request;
      // Each proxy appends a hop. The client is the rightmost untrusted one; anything to its left could be forged.
      const hops = items(request, 'x-forwarded-for');
      const isProxy = (hop?: string): boolean => hop !== undefined && (hop === peerAddress || isTrusted(hop));
      const remoteAddress = toAddress(hops.findLast((hop) => !isProxy(toAddress(hop))) ?? hops[0]);
      if (!remoteAddress || (attributes['check-equal-ip'] && toAddress(hops.at(-1)) !== peerAddress)) {
        request.explain?.('X-Forwarded-For is absent, malformed, or does not end with the peer');
        return next();
      }
      request.explain?.(`the client is ${remoteAddress}`);
      return continueWith(request.with({ remoteAddress }));
    });
  },
});

export const allowForwardProto = defineTag({
  description: 'Takes the scheme from the last item of `X-Forwarded-Proto`, whoever sends it.',
  children: {},
  create: () =>
    correcting((request) => {
      // An enclosing <cache> has already built its key from the old scheme, so it must not store this response.
      request.personal = true;
      const scheme = items(request, 'x-forwarded-proto').at(-1);
      const known = scheme === 'http' || scheme === 'https';
      request.explain?.(known ? `the client used ${scheme}` : 'X-Forwarded-Proto is absent or malformed');
      return known ? continueWith(request.with({ ssl: scheme === 'https' })) : next();
    }),
});
