import { type Context, defineTag, found, next, type Request } from 'ozoned';

/** By header: its value, or `undefined` for one that is turned off. */
type Policy = Readonly<Record<string, string | undefined>>;

const HSTS = 'strict-transport-security';

const DEFAULTS: Policy = {
  [HSTS]: 'max-age=31536000',
  'x-content-type-options': 'nosniff',
  'referrer-policy': 'strict-origin-when-cross-origin',
  'x-frame-options': 'SAMEORIGIN',
};

const REFERRER = '(no-referrer(-when-downgrade)?|(strict-)?origin(-when-cross-origin)?|same-origin|unsafe-url)';

/** Browsers silently ignore a value that they cannot read, so each is checked here. */
const VALUES = {
  hsts: {
    header: HSTS,
    form: /^max-age=\d+( *; *(includeSubDomains|preload))*( *; *)?$/i,
    example: 'max-age=63072000; includeSubDomains',
  },
  referrer: { header: 'referrer-policy', form: new RegExp(`^${REFERRER}( *, *${REFERRER})*$`), example: 'same-origin' },
  frame: { header: 'x-frame-options', form: /^(DENY|SAMEORIGIN)$/i, example: 'DENY' },
  csp: { header: 'content-security-policy', form: /^[a-z][ -~]*$/i, example: "default-src 'self'" },
} as const;

/** For each request, what the tags that it has reached add up to. */
const policies = (): WeakMap<object, Policy> => new WeakMap();

export const securityheaders = defineTag({
  description: 'Adds the usual security headers to each response that lacks them. Write it first in a host.',
  attributes: {
    hsts: { description: '`Strict-Transport-Security`, on HTTPS only, or `off`. Default: `max-age=31536000`.' },
    nosniff: { type: 'boolean', description: 'Whether to send `X-Content-Type-Options: nosniff`. Default: `true`.' },
    referrer: { description: '`Referrer-Policy`, or `off`. Default: `strict-origin-when-cross-origin`.' },
    frame: { description: '`X-Frame-Options`, or `off`. Default: `SAMEORIGIN`.' },
    csp: { description: '`Content-Security-Policy`, or `off`. Default: `off`.' },
  },
  children: {},
  create({ attributes: { nosniff, ...texts } }, context) {
    const changes: Policy = {
      ...readValues(texts, context),
      ...(nosniff !== undefined && { 'x-content-type-options': nosniff ? 'nosniff' : undefined }),
    };
    const first = { ...DEFAULTS, ...changes };
    const byRequest = context.shared(policies);

    function adopt({ locals }: Request): void {
      const earlier = byRequest.get(locals);
      byRequest.set(locals, earlier ? { ...earlier, ...changes } : first);
    }

    return {
      traits: { responds: 'never' },
      handle(request) {
        adopt(request);
        return next();
      },
      filter(request, response) {
        adopt(request);
        return found(response);
      },
      hooks: {
        onPreResponse({ locals, ssl }, response) {
          const headers = { ...response.headers };
          for (const [name, value] of Object.entries(byRequest.get(locals) ?? first)) {
            if (value !== undefined && (ssl || name !== HSTS)) headers[name] ??= value;
          }
          return found({ ...response, headers });
        },
      },
    };
  },
});

function readValues(texts: Record<keyof typeof VALUES, string | undefined>, context: Context): Policy {
  const policy: Record<string, string | undefined> = {};
  for (const [attribute, { header, form, example }] of Object.entries(VALUES)) {
    const text = texts[attribute as keyof typeof VALUES]?.replace(/\s+/g, ' ');
    if (text === undefined) continue;
    const isOff = /^(off|false|no|)$/.test(text);
    if (!isOff && !form.test(text)) {
      context.fail(`bad "${attribute}" on <securityheaders>: "${text}"`, {
        attribute,
        hint: `Write a value such as "${example}", or "off".`,
      });
    }
    policy[header] = isOff ? undefined : text;
  }
  return policy;
}
