/**
 * `<env>` declares a value, and `${NAME}` stands for it in the text and attributes of the main configuration.
 *
 * Values go into elements that are already parsed, in one pass. So a value is never markup, and never another reference.
 */
import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { formatPosition, type Position } from '../base/diagnostics/position.js';
import { ConfigError, type Problem } from '../base/diagnostics/problem.js';
import { nearest } from '../base/diagnostics/suggest.js';
import { readAttributes } from '../base/elements/attributes.js';
import { attributePosition, type Element } from '../base/elements/element.js';
import { refuseText } from '../base/elements/unread.js';
import { decodeSource } from './decode.js';
import type { ConfigReader } from './reader.js';
import type { Declaration } from './schema/xsd.js';

export const ENV = {
  description: "Declares a value, for which `${NAME}` then stands in settings and attributes, but not in users' files.",
  attributes: {
    name: { required: true, description: 'The name, and the environment variable that holds the value.' },
    default: { description: 'The value if there is no other. Without any value, the configuration does not load.' },
    file: { description: 'A file that holds the value, such as a secret. If it exists, it comes first.' },
  },
} as const satisfies Declaration;

const NAME = /^[A-Za-z_]\w*$/;
const REFERENCE = /\$\{([A-Za-z_]\w*)\}/g;
/** A shorter secret is too likely to be part of a message's own words. */
const MIN_MASKED_LENGTH = 6;

/** The names and values that came from files. */
export type SecretValues = readonly (readonly [name: string, value: string])[];

export class Variables {
  /** Whether an `<env>` is invalid or has no value. Errors in what refers to it would only be noise. */
  failed = false;
  /** Warnings of references to names that are not declared. */
  readonly undeclared: Problem[] = [];
  readonly secrets: SecretValues[number][] = [];
  readonly #reader: ConfigReader;
  readonly #declared = new Map<string, { value: string; position: Position }>();

  constructor(reader: ConfigReader) {
    this.#reader = reader;
  }

  /** Its attributes may refer to the names that were declared before it. */
  declare(element: Element): void {
    const before = this.#reader.problems.length;
    this.#reader.attempt(element, () => this.#declare(this.expand(element)));
    this.failed ||= this.#reader.problems.length > before;
  }

  /** A copy of an element and its descendants, with each declared name replaced. */
  expand(element: Element): Element {
    const attributes = Object.entries(element.attributes).map(([name, value]) => [
      name,
      this.#replace(value, () => attributePosition(element, name)),
    ]);
    return {
      ...element,
      attributes: Object.fromEntries(attributes),
      text: this.#replace(element.text, () => element.position),
      children: element.children.map((child) => this.expand(child)),
    };
  }

  #declare(element: Element): void {
    if (!this.#reader.checkLeaf(element, ENV.attributes)) return;
    refuseText(element);
    const { position } = element;
    const { name, file, default: fallback } = readAttributes(element, ENV.attributes);
    if (!NAME.test(name)) {
      const hint = 'Use letters, digits and underscores, as in <env name="PORT"/>.';
      throw new ConfigError({ message: `"${name}" is not the name of a variable`, position, hint });
    }
    // An empty variable counts as unset: a shell or Docker Compose passes one on when its own is missing.
    const other = (Object.hasOwn(process.env, name) && process.env[name]) || fallback;
    const value = (file === undefined ? undefined : this.#readSecret(name, file, position)) ?? other;
    if (value === undefined) throw new ConfigError(noValue(name, file, position));
    const earlier = this.#declared.get(name);
    if (earlier && earlier.value !== value) {
      const message = `${name} already has another value, from ${formatPosition(earlier.position)}`;
      throw new ConfigError({ message, position });
    }
    this.#declared.set(name, { value, position });
  }

  /** `undefined` if there is no such file. One that cannot be read, or is empty, is an error. */
  #readSecret(name: string, file: string, position: Position): string | undefined {
    this.#reader.secrets.push(resolve(file));
    if (isAbsent(file)) {
      this.#reader.files.push(resolve(file));
      return undefined;
    }
    const value = decodeSource(file, this.#reader.file(file, position)).text.trimEnd();
    if (value === '') throw new ConfigError({ message: `${name} has no value: ${file} is empty`, position });
    this.secrets.push([name, value]);
    return value;
  }

  #replace(text: string, where: () => Position): string {
    return text.replace(REFERENCE, (reference, name: string) => {
      const value = this.#declared.get(name)?.value;
      if (value === undefined && !this.failed) this.#warnOfUndeclared(name, where());
      return value ?? reference;
    });
  }

  /** A name in lower case is more likely to be meant literally, unless it resembles a declared one. */
  #warnOfUndeclared(name: string, position: Position): void {
    const guess = nearest(name, this.#declared.keys());
    if (!guess && name !== name.toUpperCase()) return;
    const hint = guess ? `Did you mean \${${guess}}?` : `Declare it with <env name="${name}"/> inside <server>.`;
    this.undeclared.push({ message: `\${${name}} is not declared, so it stays as it is written`, position, hint });
  }
}

function isAbsent(file: string): boolean {
  try {
    return statSync(file, { throwIfNoEntry: false }) === undefined;
  } catch {
    return false;
  }
}

function noValue(name: string, file: string | undefined, position: Position): Problem {
  const state = process.env[name] === '' ? 'empty' : 'not set';
  const reason = `${file === undefined ? '' : `${file} does not exist, and `}the environment variable is ${state}`;
  const hint = `${file === undefined ? 'Set it' : 'Create the file or set the variable'}, or add default="...".`;
  return { message: `${name} has no value: ${reason}`, position, hint };
}

/** Messages quote bad values and end up in logs, so a secret is shown by its name. */
export function maskSecrets(problem: Problem, secrets: SecretValues): Problem {
  const mask = (text: string): string =>
    secrets.reduce(
      (masked, [name, value]) => (value.length < MIN_MASKED_LENGTH ? masked : masked.split(value).join(`\${${name}}`)),
      text,
    );
  return secrets.length === 0
    ? problem
    : { ...problem, message: mask(problem.message), hint: problem.hint && mask(problem.hint) };
}
