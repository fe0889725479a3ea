import { addressMatcher, type Context, type Element, type Request } from 'ozoned';
import { headerValues } from './header-values.js';

type Condition = (request: Request) => boolean;

const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;
const VALUE = { value: { required: true } } as const;
const REGEXP = { regexp: { type: 'pattern', required: true } } as const;

/**
 * A test on one thing about a request. If that is `personal`, requests for the same URL can differ in it, so a cache
 * must not share the outcome.
 */
function test(
  what: string,
  read: (request: Request) => string | readonly string[],
  holds: (value: string) => boolean,
  personal = true,
): Condition {
  return (request) => {
    if (personal) request.personal = true;
    const found = read(request);
    const values = typeof found === 'string' ? [found] : found;
    const holding = values.find((one) => holds(one));
    const outcome = holding !== undefined;
    const value = holding ?? values[0];
    request.explain?.(`${what}: ${outcome ? 'yes' : 'no'}, it is ${value === undefined ? 'absent' : `"${value}"`}`);
    return outcome;
  };
}

/** `%70ush` and `push` mean the same to every application, so a rule must not tell them apart. */
function decodeUnreserved(query: string): string {
  return query.replace(/%[2-7][0-9a-f]/gi, (escaped) => {
    const character = decodeURIComponent(escaped);
    return /[\w.~-]/.test(character) ? character : escaped;
  });
}

export function readConditions(elements: readonly Element[], context: Context): Condition[] {
  const operands = (element: Element): Condition[] => {
    if (element.children.length === 0) throw new Error(`<${element.name}> holds no condition`);
    return readConditions(element.children, context);
  };
  return context.read<Condition>(elements, {
    ip(element) {
      const { value } = context.attributes(element, VALUE);
      return test(`address in ${value}`, ({ remoteAddress }) => remoteAddress, addressMatcher(value.split(/\s+/)));
    },
    port(element) {
      const { value } = context.attributes(element, { value: { type: 'integer', required: true, max: 65535 } });
      return test(
        `port ${value}`,
        ({ port }) => String(port),
        (port) => port === String(value),
      );
    },
    ssl: () =>
      test(
        'HTTPS',
        ({ ssl }) => (ssl ? 'https' : 'http'),
        (scheme) => scheme === 'https',
        false,
      ),
    header(element) {
      const { name, regexp } = context.attributes(element, { name: { required: true }, ...REGEXP });
      if (!TOKEN.test(name)) throw new Error(`"${name}" is not the name of a header`);
      const key = name.toLowerCase();
      const read = (request: Request): string[] => headerValues(request, key, context.user !== undefined);
      return test(`${name} matches ${regexp.source}`, read, (regexp.verbatim ?? regexp).test);
    },
    method(element) {
      const wanted = context.attributes(element, VALUE).value.toUpperCase();
      if (!/^[A-Z-]+$/.test(wanted)) throw new Error(`expected one method such as GET, got "${wanted}"`);
      return test(
        `method ${wanted}`,
        ({ method }) => method,
        (method) => method === wanted,
      );
    },
    protocol(element) {
      const { value } = context.attributes(element, {
        value: { type: ['HTTP/1.0', 'HTTP/1.1', 'HTTP/2.0', 'HTTP/2'], required: true },
      });
      return test(
        `protocol ${value}`,
        ({ protocol }) => protocol,
        (protocol) => protocol.startsWith(value),
      );
    },
    path(element) {
      const { regexp } = context.attributes(element, REGEXP);
      return test(`path matches ${regexp.source}`, ({ subPath }) => subPath, regexp.test, false);
    },
    query(element) {
      const { regexp } = context.attributes(element, REGEXP);
      return test(`query matches ${regexp.source}`, ({ query }) => decodeUnreserved(query), regexp.test);
    },
    and(element) {
      const all = operands(element);
      return (request) => all.every((condition) => condition(request));
    },
    or(element) {
      const any = operands(element);
      return (request) => any.some((condition) => condition(request));
    },
    not(element) {
      const [condition, second] = operands(element);
      if (!condition || second) throw new Error('<not> holds one condition; join several with <and> or <or>');
      return (request) => !condition(request);
    },
  });
}
