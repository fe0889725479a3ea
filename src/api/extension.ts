import type { AttributeSpecs, AttributeValues } from '../elements/attributes.js';
import type { Element } from '../elements/element.js';
import type { Reply } from '../response/reply.js';
import type { Awaitable } from '../timing/awaitable.js';
import type { Answer } from './answer.js';
import type { Context, ServerContext, SetupContext } from './context.js';
import type { Gateway } from './gateway.js';
import type { Hooks, StepHooks } from './hooks.js';
import type { PasswordMethod } from './password-methods.js';
import type { Presenter } from './presenter.js';
import type { Credentials, Request } from './request.js';
import type { Traits } from './traits.js';

/** What one occurrence of a tag does with each request that reaches it. */
export interface Step {
  /**
   * Called while no response exists, before `handle`. Credentials log the client in and let the request go on;
   * anything else is the step's answer.
   */
  authenticate?(request: Request): Awaitable<Credentials | Answer>;
  /** Called while no response exists. `status` is the error so far, at first 404. */
  handle?(request: Request, status: number): Awaitable<Answer>;
  /** Called once a response exists. */
  filter?(request: Request, response: Reply): Awaitable<Answer>;
  readonly hooks?: StepHooks;
  readonly traits?: Traits;
}

/** A tag that may stand in a `<host>` or `<site>`. */
export interface Tag<Specs = AttributeSpecs, Values = AttributeValues<Specs>> {
  /** The core checks and converts them, and refuses any other. */
  readonly attributes?: Specs & AttributeSpecs;
  /** Whether the tag may stand in a user's file. See `context.user` for what that asks of it. */
  readonly userSafe?: boolean;
  /** Built-in extensions that are loaded if the main configuration uses this tag. */
  readonly requires?: readonly string[];
  /**
   * Runs once for each occurrence, at load. Children or text that it does not look at are reported as errors.
   */
  create(element: Element<Values>, context: Context): Awaitable<Step>;
}

/** What can be provided at each point. An extension declares a point of its own by augmenting this interface. */
export interface Provisions {
  passwordMethods: PasswordMethod;
  /** By the name that a file's `!>` line gives. */
  presenters: Presenter;
  /** By the end of a file's name, such as `.md`. */
  filePresenters: Presenter;
  /** By protocol, such as `fastcgi`. */
  gateways: Gateway;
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
  /** Receives what stands inside `<extension>...</extension>`, before any tag is created. */
  setup?(children: readonly Element[], context: SetupContext): unknown;
  readonly hooks?: Hooks;
  /**
   * Orders for the command pipe, written `name:command args`, which run in every worker. The server's own
   * `clearcache` order also runs each extension's command of that name.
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
