import type { AttributeValues } from '../elements/attributes.js';
import type { SetupContext } from './context.js';
import type { Request } from './request.js';

/** The attributes of a tag that maps one URL to another, as `<redirect>` does. */
export const URL_RULE_ATTRIBUTES = {
  suburl: { type: 'pattern' },
  fullurl: { type: 'pattern' },
  regexp: { type: 'pattern' },
  dest: { type: 'url-template', required: true },
} as const;

/**
 * Makes the function that gives a request's destination, or `undefined` if the rule does not apply to it.
 * `regexp` tries the sub-URL, then the full URL.
 *
 * @example
 * const destination = urlRule(element.attributes, context);
 */
export function urlRule(
  { suburl, fullurl, regexp, dest }: AttributeValues<typeof URL_RULE_ATTRIBUTES>,
  context: SetupContext,
): (request: Request) => string | undefined {
  if ([suburl, fullurl, regexp].filter(Boolean).length !== 1) {
    context.fail('this tag needs exactly one of "suburl", "fullurl" and "regexp"');
  }
  const short = suburl ?? regexp;
  const full = fullurl ?? regexp;
  return (request) => {
    const match = short?.match(request.subUrl) ?? full?.match(request.fullUrl);
    if (!match) {
      request.explain?.(`"${short ? request.subUrl : request.fullUrl}" does not match ${(short ?? full)?.source}`);
      return undefined;
    }
    const url = dest.expand(match);
    request.explain?.(url === undefined ? `the captured text would lead outside ${dest.source}` : `to ${url}`);
    return url;
  };
}
