import { closeSync, openSync, readSync } from 'node:fs';
import { resolve } from 'node:path';
import type { Position } from '../base/diagnostics/position.js';
import { ConfigError, messageOf, type Problem, reasonOf } from '../base/diagnostics/problem.js';
import { suggest } from '../base/diagnostics/suggest.js';
import { type AttributeSpecs, readAttributes } from '../base/elements/attributes.js';
import type { Element } from '../base/elements/element.js';
import { refuseText } from '../base/elements/unread.js';

const MAX_FILE_BYTES = 16 * 1024 * 1024;

/** The state of one pass over a configuration: the files it has opened and the problems it has found. */
export class ConfigReader {
  readonly problems: Problem[] = [];
  readonly warnings: Problem[] = [];
  /** Every file and folder that was needed, found or not. */
  readonly files: string[] = [];
  readonly folders: string[] = [];
  /** The files that must never be served. */
  readonly secrets: string[] = [];

  /** Runs `read`, and records an exception as a problem instead of throwing, so that one pass reports all problems. */
  attempt<T>(element: Element, read: () => T): T | undefined {
    try {
      return read();
    } catch (error) {
      if (error instanceof ConfigError) this.problems.push(...error.problems);
      else this.problems.push({ message: `bad <${element.name}>: ${messageOf(error)}`, position: element.position });
      return undefined;
    }
  }

  /** Returns the children with known names. Records any other child, text or attribute as a problem. */
  children(parent: Element, known: readonly string[], hintFor?: (name: string) => string | undefined): Element[] {
    this.attempt(parent, () => refuseText(parent));
    this.attempt(parent, () => readAttributes(parent, {}));
    return parent.children.filter(({ name, position }) => {
      if (known.includes(name)) return true;
      const hint = hintFor?.(name) ?? suggest(name, known);
      this.problems.push({ message: `unknown tag <${name}> inside <${parent.name}>`, position, hint });
      return false;
    });
  }

  /** Checks that an element holds nothing but text and these attributes, and tells whether there is any text. */
  readonly hasText = (element: Element): boolean => this.checkLeaf(element, {}) && element.text !== '';

  checkLeaf(element: Element, attributes: AttributeSpecs): boolean {
    const [child] = element.children;
    if (child) {
      this.problems.push({
        message: `<${child.name}> cannot stand inside <${element.name}>`,
        position: child.position,
      });
    }
    return this.attempt(element, () => readAttributes(element, attributes)) !== undefined;
  }

  /** The content of the file that an element's text names. */
  namedFile({ text, position }: Element): Buffer {
    return this.file(text, position);
  }

  file(name: string, position?: Position): Buffer {
    this.files.push(resolve(name));
    try {
      return readBounded(name);
    } catch (error) {
      throw new ConfigError({ message: `cannot read ${name}: ${reasonOf(error)}`, position });
    }
  }
}

/** Reads to the end without trusting the size, which a pipe or a device does not have. */
function readBounded(name: string): Buffer {
  const descriptor = openSync(name, 'r');
  try {
    const chunks: Buffer[] = [];
    for (let total = 0; total <= MAX_FILE_BYTES; ) {
      const chunk = Buffer.allocUnsafe(64 * 1024);
      const count = readSync(descriptor, chunk);
      if (count === 0) return Buffer.concat(chunks);
      chunks.push(chunk.subarray(0, count));
      total += count;
    }
    throw new Error('it is larger than 16 MiB');
  } finally {
    closeSync(descriptor);
  }
}
