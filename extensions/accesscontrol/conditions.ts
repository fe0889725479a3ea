import { addressMatcher, type Context, type Element, type Pattern, type Request, type Tag } from 'ozoned';
import { headerValues } from './header-values.js';

/** In a dry run, `matches` decides the tests on the path. */
type Condition = (request: Request, matches?: (pattern: Pattern) => boolean) => boolean;

/** The patterns of `<path>` tests, by the element's position. */
export type PathPatterns = Map<Element['position'], Pattern>;

const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;

const required = (description: string) => ({ required: true, description }) as const;
const pattern = (description: string) => ({ ...required(description), type: 'pattern' }) as const;

const TESTS = {
  ip: {
    description: "Tests the client's address; never true on a Unix socket.",
    attributes: { value: required('IPv4 or IPv6 addresses and CIDR blocks, separated by spaces.') },
  },
  port: {
    description: 'Tests the port that the request came in on.',
    attributes: { value: { ...required('The port number.'), type: 'integer', max: 65535 } },
  },
  ssl: { description: 'Holds if the request uses HTTPS.' },
  header: {
    description: 'Holds if a request header is present and matches.',
    attributes: { name: required('The name of the header.'), regexp: pattern('A pattern on its value.') },
  },
  method: {
    description: "Tests the request's method.",
    attributes: { value: required('One method; `GET` does not include `HEAD`.') },
  },
  protocol: {
    description: 'Tests the version of HTTP.',
    attributes: { value: { ...required('The version.'), type: ['HTTP/1.0', 'HTTP/1.1', 'HTTP/2.0', 'HTTP/2'] } },
  },
  path: {
    description: 'Tests the path below the site.',
    attributes: { regexp: pattern('A pattern, without leading slash or query.') },
  },
  query: {
    description: 'Tests the query.',
    attributes: {
      regexp: pattern('A pattern, without the `?`. Percent-encoded letters, digits and `-._~` are decoded first.'),
    },
  },
} as const;

const operator = (description: string) => ({
  description,
  get children(): NonNullable<Tag['children']> {
    return CONDITIONS;
  },
});

export const CONDITIONS = {
  ...TESTS,
  and: operator('Holds if all of the conditions inside it do.'),
  or: operator('Holds if any of the conditions inside it does.'),
  not: operator('Holds if the one condition inside it does not.'),
};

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
  return (request, matches) => {
    if (personal) request.personal = true;
    const found = read(request);
    const values = typeof found === 'string' ? [found] : found;
    const holding = values.find((one) => holds(one));
    const outcome = holding !== undefined;
    const value = holding ?? values[0];
    if (!matches)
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

/** Adds the patterns of the `<path>` tests to `patterns`. */
export function readConditions(elements: readonly Element[], context: Context, patterns: PathPatterns): Condition[] {
  const operands = (element: Element): Condition[] => {
    if (element.children.length === 0) throw new Error(`<${element.name}> holds no condition`);
    return readConditions(element.children, context, patterns);
  };
  return context.read<Condition>(elements, {
    ip(element) {
      const { value } = context.attributes(element, TESTS.ip.attributes);
      return test(`address in ${value}`, ({ remoteAddress }) => remoteAddress, addressMatcher(value.split(/\s+/)));
    },
    port(element) {
      const { value } = context.attributes(element, TESTS.port.attributes);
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
      const { name, regexp } = context.attributes(element, TESTS.header.attributes);
      if (!TOKEN.test(name)) throw new Error(`"${name}" is not the name of a header`);
      const key = name.toLowerCase();
      const read = (request: Request): string[] => headerValues(request, key, context.user !== undefined);
      return test(`${name} matches ${regexp.source}`, read, (regexp.verbatim ?? regexp).test);
    },
    method(element) {
      const wanted = context.attributes(element, TESTS.method.attributes).value.toUpperCase();
      if (!/^[A-Z-]+$/.test(wanted)) throw new Error(`expected one method such as GET, got "${wanted}"`);
      return test(
        `method ${wanted}`,
        ({ method }) => method,
        (method) => method === wanted,
      );
    },
    protocol(element) {
      const { value } = context.attributes(element, TESTS.protocol.attributes);
      return test(
        `protocol ${value}`,
        ({ protocol }) => protocol,
        (protocol) => protocol.startsWith(value),
      );
    },
    path(element) {
      const { regexp } = context.attributes(element, TESTS.path.attributes);
      patterns.set(element.position, regexp);
      const holds = test(`path matches ${regexp.source}`, ({ subPath }) => subPath, regexp.test, false);
      return (request, matches) => (matches ? matches(regexp) : holds(request));
    },
    query(element) {
      const { regexp } = context.attributes(element, TESTS.query.attributes);
      return test(`query matches ${regexp.source}`, ({ query }) => decodeUnreserved(query), regexp.test);
    },
    and(element) {
      const all = operands(element);
      return (request, matches) => all.every((condition) => condition(request, matches));
    },
    or(element) {
      const any = operands(element);
      return (request, matches) => any.some((condition) => condition(request, matches));
    },
    not(element) {
      const [condition, second] = operands(element);
      if (!condition || second) throw new Error('<not> holds one condition; join several with <and> or <or>');
      return (request, matches) => !condition(request, matches);
    },
  } satisfies Record<keyof typeof CONDITIONS, (element: Element) => Condition>);
}
