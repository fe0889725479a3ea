import type { AttributeSpec, AttributeSpecs, AttributeValues } from '../base/elements/attributes.js';
import type { Element } from '../base/elements/element.js';
import type { Awaitable } from '../base/timing/awaitable.js';
import type { Context, SetupContext } from './context.js';
import type { Hooks } from './hooks.js';
import type { Provisions, ServerContext } from './server-context.js';
import type { Step } from './step.js';

/**
 * Describes an element for `ozoned schema`, so that editors complete and check it. It does not change what loads.
 * A child that declares neither `children` nor `text` is empty.
 */
export interface ElementSpec {
  /** One line. */
  readonly description?: string;
  readonly attributes?: AttributeSpecs;
  /** What `context.compile` takes, what `readPasswordMethods` takes, or elements by name. `{}` is no children. */
  readonly children?: 'steps' | 'password-methods' | Readonly<Record<string, ElementSpec>>;
  /** The type of its text, named as that of an attribute is. */
  readonly text?: NonNullable<AttributeSpec['type']>;
}

/** A tag that may stand in a `<host>` or `<site>`. Without `children` and `text`, the schema allows it any content. */
export interface Tag<Specs = AttributeSpecs, Values = AttributeValues<Specs>> extends ElementSpec {
  /** The core checks and converts them, and refuses any other. */
  readonly attributes?: Specs & AttributeSpecs;
  /** Whether the tag may stand in a user's file. See `context.user` for what that asks of it. */
  readonly userSafe?: boolean;
  /** Whether another extension's tag of the same name takes its place. A tag that is added to a released extension must. */
  readonly yields?: boolean;
  /** Built-in extensions that are loaded if the main configuration uses this tag. */
  readonly requires?: readonly string[];
  /**
   * What an element of the main configuration needs before it is created, given its attributes as they are written.
   * `extension` is loaded ahead of all others, so that its hooks cost nothing in a server that has no such element.
   * `--watch` follows `files`.
   */
  needs?(element: Element): { readonly extension?: Extension; readonly files?: readonly string[] };
  /**
   * Runs once for each occurrence, at load. Children or text that it does not look at are reported as errors.
   */
  create(element: Element<Values>, context: Context): Awaitable<Step>;
}

/** The default export of an extension module. */
export interface Extension {
  readonly name: string;
  /** One line, for `ozoned extensions`. */
  readonly description?: string;
  /** Built-in extensions that are loaded along with this one. */
  readonly requires?: readonly string[];
  /** What it adds to other extensions, which find it through `context.provided`. */
  readonly provides?: { readonly [Point in keyof Provisions]?: Readonly<Record<string, Provisions[Point]>> };
  readonly tags?: Readonly<Record<string, Tag<AttributeSpecs, Readonly<Record<string, unknown>>>>>;
  /** The elements that `setup` reads, for `ozoned schema`. If a `setup` has none declared, the schema allows any. */
  readonly children?: Readonly<Record<string, ElementSpec>>;
  /** Receives what stands inside `<extension>...</extension>`, before any tag is created. */
  setup?(children: readonly Element[], context: SetupContext): unknown;
  readonly hooks?: Hooks;
  /**
   * Commands for the command pipe, written `name:command args`, which run in every worker. The server's own
   * `clearcache` also runs each extension's command of that name.
   */
  readonly commands?: Readonly<Record<string, (args: string[], context: ServerContext) => unknown>>;
}

/**
 * Returns its argument. It is there so that TypeScript infers the type of `attributes` in `create`.
 *
 * @example
 * const hello = defineTag({
 *   attributes: { who: { required: true } },
 *   create: ({ attributes }) => ({ handle: () => found({ body: `Hello ${attributes.who}` }) }),
 * });
 */
export function defineTag<const Specs extends AttributeSpecs = Record<never, never>>(tag: Tag<Specs>): Tag<Specs> {
  return tag;
}

/**
 * Returns its argument, with the attributes of each tag inferred as by `defineTag`.
 *
 * @example
 * export default defineExtension({ name: 'hello', tags: { hello } });
 */
export function defineExtension<const Tags>(
  extension: Omit<Extension, 'tags'> & { readonly tags?: { readonly [Name in keyof Tags]: Tag<Tags[Name]> } },
): Extension {
  return extension as Extension;
}
