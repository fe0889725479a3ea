import { METHODS } from 'node:http';
import type { Position } from '../base/diagnostics/position.js';
import { ConfigError, messageOf, type Problem } from '../base/diagnostics/problem.js';
import { readAttributes } from '../base/elements/attributes.js';
import { attributePosition, type Element } from '../base/elements/element.js';
import { refuseText } from '../base/elements/unread.js';
import { normalizeAddress } from '../base/patterns/addresses.js';
import { compilePattern } from '../base/patterns/compile-pattern.js';
import type { Port } from '../base/ports/port.js';
import { ConfigReader } from './reader.js';
import type { Declaration } from './schema/xsd.js';

/** An `<expect>`: a request, and what must hold of its response. */
export interface Expectation {
  readonly position: Position;
  readonly url: string;
  readonly method: string;
  readonly from: string;
  /** The pattern as it is written, and the statuses that match it. */
  readonly status: { readonly source: string; readonly codes: readonly number[] } | undefined;
  readonly location: string | undefined;
  /** A tag in angle brackets. */
  readonly step: string | undefined;
}

export const EXPECT = {
  description:
    'States what an anonymous request must get. If that does not hold, `ozoned check` fails and a reload is refused; at the start it is a warning.',
  attributes: {
    url: {
      required: true,
      description: 'One absolute URL, or a path, which goes to `localhost` on the first `<port>`.',
    },
    method: { default: 'GET', description: "The request's method." },
    from: {
      default: '127.0.0.1',
      description: "The client's IP address. Name an outside one to test a rule that trusts this machine.",
    },
    status: { description: 'A pattern on the status, such as `401` or `403|404`. `4xx` stands for `4..`.' },
    location: {
      description: 'The URL in the `Location` header. Both are resolved against `url` before they are compared.',
    },
    step: { description: 'The tag that makes the response or refuses the request, such as `static` or `authbasic`.' },
  },
} as const satisfies Declaration;

const STATUSES = Array.from({ length: 500 }, (_, index) => 100 + index);

/** What a relative URL is resolved against, to see whether it is well-formed. */
const SOME_ORIGIN = 'http://localhost';

export function readExpectations(
  elements: readonly Element[],
  ports: readonly Port[],
): { expectations: Expectation[]; problems: Problem[]; warnings: Problem[] } {
  const reader = new ConfigReader();
  const expectations = elements
    .filter((element) => reader.checkLeaf(element, EXPECT.attributes))
    .flatMap((element) => reader.attempt(element, () => readExpectation(element)) ?? []);
  return { expectations, problems: reader.problems, warnings: expectations.flatMap((one) => closedPort(one, ports)) };
}

function readExpectation(element: Element): Expectation {
  refuseText(element);
  const { position } = element;
  const { url, method, from, status, location, step } = readAttributes(element, EXPECT.attributes);
  if (status === undefined && location === undefined && step === undefined) {
    const hint = 'Add status="...", location="..." or step="...".';
    throw new ConfigError({ message: '<expect> states nothing that must hold', position, hint });
  }
  const convert = <T>(name: string, text: string, parse: (text: string) => T): T => {
    try {
      return parse(text);
    } catch (error) {
      const message = `bad "${name}" on <expect>: ${messageOf(error)}`;
      throw new ConfigError({ message, position: attributePosition(element, name) });
    }
  };
  return {
    position,
    url: convert('url', url, parseUrl),
    method: convert('method', method, parseMethod),
    from: convert('from', from, parseAddress),
    status: status === undefined ? undefined : convert('status', status, parseStatus),
    location: location === undefined ? undefined : convert('location', location, parseLocation),
    step: step === undefined ? undefined : convert('step', step, parseStep),
  };
}

function parseUrl(text: string): string {
  if (/^https?:\/\/[^/?#]*@/i.test(text)) throw new Error('the request is anonymous, so its URL cannot hold a login');
  if (!text.startsWith('/') && !(/^https?:\/\/[^/]/i.test(text) && URL.canParse(text))) {
    throw new Error(`expected /a/path or https://host/a/path, got "${text}"`);
  }
  // Read literally, `/admin/*` would test one file that does not exist.
  if (/^[^?]*\*/.test(text)) throw new Error('it is one URL, not a pattern; name a real page, or write %2A for a star');
  return text.replace(/#.*/s, '');
}

function parseMethod(text: string): string {
  const method = text.toUpperCase();
  if (!METHODS.includes(method)) throw new Error(`expected one method, such as GET or POST, got "${text}"`);
  return method;
}

function parseAddress(text: string): string {
  const address = normalizeAddress(text);
  if (!address) throw new Error(`expected one IP address, such as 203.0.113.7, got "${text}"`);
  return address;
}

function parseStatus(source: string): Expectation['status'] {
  const pattern = compilePattern(source.replace(/\b\d[\dx]x\b/gi, (group) => group.replace(/x/gi, '.')));
  const codes = STATUSES.filter((status) => pattern.test(String(status)));
  if (codes.length === 0) throw new Error(`no status matches "${source}"; write a pattern such as 401, 403|404 or 4xx`);
  return { source, codes };
}

function parseLocation(text: string): string {
  if (text === '' || !URL.canParse(text, SOME_ORIGIN)) throw new Error(`expected a path or a URL, got "${text}"`);
  return text;
}

function parseStep(text: string): string {
  const [, name] = /^<?([^\s<>/|,]+)\s*\/?>?$/.exec(text) ?? [];
  if (!name) throw new Error(`expected the name of one tag, such as revproxy, got "${text}"`);
  return `<${name}>`;
}

function closedPort({ url, position }: Expectation, ports: readonly Port[]): Problem[] {
  const [, written] = /^https?:\/\/[^/?]*:(\d+)(?:[/?]|$)/i.exec(url) ?? [];
  // The system chooses the number of port 0.
  if (!written || ports.some(({ number }) => number === 0 || number === Number(written))) return [];
  const hint = 'Name the port on which the server gets the request.';
  return [{ message: `<expect> tests port ${written}, which no <port> opens`, position, hint }];
}
