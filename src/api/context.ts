import type { Problem } from '../base/diagnostics/problem.js';
import type { AttributeSpecs, AttributeValues } from '../base/elements/attributes.js';
import type { Element } from '../base/elements/element.js';
import type { Pattern } from '../base/patterns/pattern.js';
import type { Templates } from '../base/patterns/templates.js';
import type { Awaitable } from '../base/timing/awaitable.js';
import type { Chain } from './answer.js';
import type { Request } from './request.js';
import type { ServerContext } from './server-context.js';
import type { Settings } from './settings.js';
import type { LogOwner } from './site-log.js';
import type { Step } from './step.js';

/** Where a message points, if not at the element in hand, and what to do about it. */
export interface Blame {
  readonly element?: Element<unknown>;
  readonly attribute?: string;
  readonly hint?: string;
  /** Marks a warning about protection that cannot take effect, which closes a site under `<userdirs>`. */
  readonly protection?: boolean;
}

/** Has a request logged for a site's owner too, and sets its `siteLog`. A later call takes the place of an earlier. */
export type LogForOwner = (request: Request, owner: LogOwner) => void;

/** The context of `setup`. It reads elements, and reports errors in them as the core does. */
export interface SetupContext extends ServerContext {
  /** Refuses the configuration, with the position and an excerpt. */
  fail(message: string, blame?: Blame): never;
  warn(message: string, blame?: Blame): void;
  /** Checks and converts the attributes of a child element. */
  attributes<const Specs extends AttributeSpecs>(element: Element, specs: Specs): AttributeValues<Specs>;
  /**
   * Reads each element with the function of its name. Other names are refused with a suggestion, and so are
   * children and text that the function does not look at.
   *
   * @example
   * const names = context.read(element.children, { index: ({ text }) => text });
   */
  read<T>(elements: readonly Element[], readers: Readonly<Record<string, (element: Element) => T>>): T[];
  pattern(source: string): Pattern;
  /** `groups` is the number of groups in the pattern that goes with it. */
  template<Kind extends keyof Templates>(source: string, kind: Kind, groups?: number): Templates[Kind];
  /** Imports a JavaScript or TypeScript file as an extension's is, watched too, and returns its default export. */
  importModule(path: string): Promise<unknown>;
  /** Keeps a file, such as one with passwords, from being served or listed. `path` is absolute; a final slash makes it a folder. */
  neverServe(path: string): void;
  /**
   * Opens a folder in which each site's owner gets `NAME/access.log` and `NAME/error.log`, of at most `maxFileSize`
   * bytes. `path` must be the step's `logs` attribute, made absolute, since root may be the one who writes there.
   */
  logFolder(path: string, maxFileSize: number): LogForOwner;
  /**
   * Registers a search for warnings that is too slow to hold up loading, such as one through users' files.
   * `ozoned check` waits for it, and a server runs it in the background once it serves.
   */
  audit(search: () => Promise<readonly Problem[]>): void;
}

export interface HostInfo {
  /** `defaulthostname`, or else the first plain name in `hostfilter`, or else the machine's name. */
  readonly name: string;
  /** `hostfilter` as it is written, or `*`. */
  readonly filter: string;
  readonly httpPort: number;
  readonly httpsPort: number;
  /** Whether a `<clientca>` holds for it. */
  readonly verifiesClients: boolean;
}

/** The limits of a user's file. All paths are absolute. */
export interface UserScope {
  /** The configuration file. */
  readonly file: string;
  /** The URL path that the user answers for, with a slash at each end. */
  readonly prefix: string;
  /** The folder that the user may publish. */
  readonly localPath: string;
  /** The folder below which the user can plant symbolic links: the `base` for every file that they name. */
  readonly base: string;
}

/** How a user's file is compiled and run. */
export interface UserFileOptions {
  /** Takes each warning. By default the first is logged. */
  readonly onWarning?: ((problem: Problem) => void) | undefined;
  /**
   * Steps that follow the user's rules and see the rewrites and settings of sites that serve nothing themselves. The
   * user's error pages and filters run after them, wherever they stand.
   */
  readonly last?: readonly (Element | Step)[] | undefined;
  /** Applied before the user's rules. What it hides or forbids counts as protected by the user. */
  readonly settings?: ((settings: Settings) => Settings) | undefined;
  /** Is given each file or folder of the user's before any step serves it, and may throw an `HttpError`. */
  readonly vet?: ((request: Request, path: string) => Awaitable<void>) | undefined;
}

/** The context of `create`. */
export interface Context extends SetupContext {
  /** The path of the enclosing site, with a slash at each end. */
  readonly sitePath: string;
  readonly host: HostInfo;
  /** The names of the enclosing elements, from the outermost. */
  readonly ancestors: readonly string[];
  /**
   * Present inside a user's file. Whoever wrote the element is then not trusted: it must not lead to code being run,
   * a connection being opened, or a file outside `localPath` being sent.
   */
  readonly user: UserScope | undefined;
  /**
   * Compiles elements as the body of a site is compiled. A step among them takes its place in the chain as it is. A
   * `detached` chain is for other steps to run, so its rules do not count as standing where this tag does.
   */
  compile(children: readonly (Element | Step)[], options?: { readonly detached?: boolean }): Promise<Chain>;
  /** Parses and compiles a user's file under the rules for such files. Rejects with a `ConfigError`. */
  compileUserFile(bytes: Uint8Array, user: UserScope, options?: UserFileOptions): Promise<Chain>;
}
