import type { SetupContext } from '../api/context.js';
import type { Request } from '../api/request.js';
import type { AttributeValues } from '../base/elements/attributes.js';
import { encodePath } from '../base/paths/path.js';
import { hasHiddenClimb, otherPathsOf } from '../base/paths/reading.js';
import type { Match, Pattern } from '../base/patterns/pattern.js';
import { forwardedUrl, spelledMatch } from './forwarding.js';
import { warnOfLeadingSlash } from './leading-slash.js';
import { ambiguousUrl } from './refusal.js';

/** The attributes of a tag that maps one URL to another, as `<redirect>` does. */
export const URL_RULE_ATTRIBUTES = {
  suburl: {
    type: 'pattern',
    description: 'A pattern on the path below the site, with the query and no leading slash.',
  },
  fullurl: { type: 'pattern', description: 'A pattern on the absolute URL, with the query.' },
  regexp: { type: 'pattern', description: 'A pattern tried as suburl, then as fullurl.' },
  dest: { type: 'url-template', required: true, description: 'A template for the new URL.' },
} as const;

/**
 * Makes the function that gives a request's destination, or `undefined` if the rule does not apply to it.
 * `regexp` tries the sub-URL, then the full URL. With `forwards`, the destination is for an upstream: captured text keeps
 * the client's spelling, and an ambiguous URL throws an `HttpError`.
 *
 * @example
 * const destination = urlRule(element.attributes, context);
 */
export function urlRule(
  { suburl, fullurl, regexp, dest }: AttributeValues<typeof URL_RULE_ATTRIBUTES>,
  context: SetupContext,
  { forwards = false }: { forwards?: boolean } = {},
): (request: Request) => string | undefined {
  if ([suburl, fullurl, regexp].filter(Boolean).length !== 1) {
    context.fail('this tag needs exactly one of "suburl", "fullurl" and "regexp"');
  }
  if (forwards && dest.valuesFrom === 'origin') {
    const hint = 'Name the upstream, and choose between several with <host> or <if>.';
    context.fail("a request's values cannot choose an upstream's host", { attribute: 'dest', hint });
  }
  warnOfLeadingSlash(suburl ?? regexp, context, { attribute: suburl ? 'suburl' : 'regexp' });
  const short = suburl ?? regexp;
  const full = fullurl ?? regexp;

  function upstreamUrl(match: Match, request: Request): string | undefined {
    const whole = forwardedUrl(request, 'whole');
    const url = dest.expand(spelledMatch(match, request), request)?.replace(/^(\w+:\/\/[^/?]*)\/+/, '$1/');
    if (url === undefined) return url;
    const climbs = hasHiddenClimb(url.replace(/\?.*/s, ''));
    if (climbs && url.replace(/^\w+:\/\/[^/?]*/, '') !== whole) throw ambiguousUrl();
    // An upstream that resolves `..%2F` or drops `;.js` must not get anywhere that this rule would not have sent it.
    const [path = '', query] = whole.split(/(?=\?)(.*)/s);
    const dropsParameters = !(short ?? full)?.source.includes(';') && request.path.includes(';');
    const others = climbs || dropsParameters ? otherPathsOf(path) : [];
    if (others.some((other) => !matchOf(request.withUrl(encodePath(other) + (query ?? '')), short, full)))
      throw ambiguousUrl();
    return url;
  }

  return (request) => {
    const match = matchOf(request, short, full);
    if (!match) {
      request.explain?.(`"${short ? request.subUrl : request.fullUrl}" does not match ${(short ?? full)?.source}`);
      return undefined;
    }
    const url = forwards ? upstreamUrl(match, request) : dest.expand(match, request);
    request.explain?.(url === undefined ? `the captured text would lead outside ${dest.source}` : `to ${url}`);
    return url;
  };
}

function matchOf(request: Request, short: Pattern | undefined, full: Pattern | undefined): Match | undefined {
  return short?.match(request.subUrl) ?? full?.match(request.fullUrl);
}
