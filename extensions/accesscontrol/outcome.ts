/** The tags that choose steps by what the earlier ones have made. */
import { type Answer, type Context, defineTag, next, type Pattern, type Reply, subResult } from 'ozoned';

const SUCCESSES = ['101', '200', '201', '202', '203', '204', '206', '304'];

export const iffound = defineTag({
  description: "Runs its steps if there is a response, even an upstream's or a script's 404.",
  userSafe: true,
  attributes: {
    code: { type: 'pattern', description: "A pattern on the response's status, such as `2..` or `404|410`." },
    type: { description: 'Content types without parameters, such as `text/html image/*`, or a pattern on one.' },
  },
  children: 'steps',
  async create({ attributes: { code, type }, children }, context) {
    checkCode(code, context.fail);
    const types = type === undefined ? undefined : typePattern(type, context);
    const answer = subResult(await context.compile(children));
    if (!code && !types) return { filter: () => answer };
    // Steps that only errors reach protect no resource, so they must not follow one to its other URLs.
    const steers = (): Answer => (!code || SUCCESSES.some((status) => code.test(status)) ? answer : next());
    return {
      traits: { steers },
      filter(request, response) {
        const actual = typeOf(response);
        request.explain?.(`the response is a ${response.status}, ${actual ? `of type ${actual}` : 'without a type'}`);
        return (!code || code.test(String(response.status))) && (!types || types.test(actual)) ? answer : next();
      },
    };
  },
});

export const ifnotfound = defineTag({
  description: 'Runs its steps if there is no response yet.',
  userSafe: true,
  attributes: { code: { type: 'pattern', description: 'A pattern on the error status so far.' } },
  children: 'steps',
  async create({ attributes: { code }, children }, { compile, warn }) {
    checkCode(code, warn);
    const answer = subResult(await compile(children));
    return {
      traits: { fallback: true },
      handle(request, status) {
        request.explain?.(`the status so far is ${status}`);
        return !code || code.test(String(status)) ? answer : next();
      },
    };
  },
});

const typeOf = ({ headers }: Reply): string =>
  String(headers['content-type'] ?? '')
    .replace(/;.*/s, '')
    .trim()
    .toLowerCase();

/** Reports `4xx`, `4*`, `404 410`, `400-499` and `!200`. */
function checkCode(code: Pattern | undefined, report: Context['warn']): void {
  if (!code || !/^\d\d?(x+|\*)|\d[ ,]+\d\d\d|^\d{3}-\d{3}$|^[!<>]|^\d{0,2}$/i.test(code.source)) return;
  const hint = 'Write a pattern such as "4.." or "404|410".';
  report(`"${code.source}" does not match the statuses that it seems to name`, { attribute: 'code', hint });
}

function typePattern(source: string, context: Context): Pattern {
  if (/;/.test(source) || !/\/|\.[*+]/.test(source)) {
    const hint = 'Write one such as "text/html" or "image/*".';
    context.fail(`"${source}" is not a content type without parameters`, { attribute: 'type', hint });
  }
  const items = source.split(/[\s,|]+/).filter(Boolean);
  const isList = items.every((item) => /^[\w*-]+\/[\w.+*-]+$/.test(item) && !/\.[*+]/.test(item));
  const globs = items.map((item) => item.replace(/[.+]/g, '\\$&').replaceAll('*', '.*'));
  return context.pattern(`(?i)${isList ? globs.join('|') : source}`);
}
