import type { Blame, HostInfo, LogForOwner, SetupContext, UserFileOptions, UserScope } from '../../api/context.js';
import type { Extension } from '../../api/extension.js';
import type { ServerContext } from '../../api/server-context.js';
import { ConfigError, messageOf, type Problem, problemsOf } from '../../base/diagnostics/problem.js';
import { suggest } from '../../base/diagnostics/suggest.js';
import { type AttributeScope, readAttributes } from '../../base/elements/attributes.js';
import { attributePosition, type Element } from '../../base/elements/element.js';
import { watchReading } from '../../base/elements/unread.js';
import type { FolderRequest } from '../../base/logging/log-folders.js';
import type { Pattern } from '../../base/patterns/pattern.js';
import { compileTemplate } from '../../base/patterns/templates.js';
import type { Awaitable } from '../../base/timing/awaitable.js';
import type { Skipped } from '../../config/loader/load-extensions.js';
import type { Nodes } from '../chain.js';
import type { HookTable } from '../hook-table.js';
import type { Origin } from '../origin.js';

export interface UserFileSource {
  readonly bytes: Uint8Array;
  readonly user: UserScope;
  readonly options: UserFileOptions;
}

/** What compiling needs from the rest of the server. */
export interface Environment {
  readonly context: ServerContext;
  readonly hooks: HookTable;
  importFile(path: string): Promise<unknown>;
  /** The loaded extensions, by the names of their tags. */
  readonly tags: ReadonlyMap<string, Extension>;
  /** The built-in extension, loaded or not, that has each tag. */
  builtInTags(): Promise<ReadonlyMap<string, string>>;
  /** Whether there is an `<extension name="*"/>`. */
  readonly loadsAnyBuiltIn: boolean;
  /** Whether an extension could not be loaded, so that its tags are unknown. */
  readonly loadFailed: boolean;
  readonly skipped: readonly Skipped[];
  compileUserFile(source: UserFileSource, scope: Scope, origin: Origin): Promise<Nodes>;
  /** Set once a host or site turns out to have a `<maxrequestbodysize>`. */
  limitsVary: boolean;
  exists(path: string): Promise<boolean>;
  /** What `context.audit` has registered. */
  readonly audits: Parameters<SetupContext['audit']>[0][];
  homeDirectory(name: string): Awaitable<string | undefined>;
}

/** The file being compiled: the main configuration with all that it includes, or one user's file. */
export interface FileScope {
  readonly environment: Environment;
  readonly user: UserScope | undefined;
  /** Marks the steps of a user's file. */
  readonly owner?: object;
  /** Whether it is a user's file that `UserFileOptions.last` follows. */
  readonly hasLastSteps?: boolean;
  readonly problems: Problem[];
  /** Absolute paths that must never be served. */
  readonly secrets: Set<string>;
  /** `blame` places an error that is found only after this has returned. */
  compilePattern(source: string, blame: (error: unknown) => Error): Pattern;
  warn(problem: Problem): void;
  /** Present in a host of the main configuration. */
  readonly logFolder?: (request: FolderRequest, blame: (message: string) => Problem) => LogForOwner;
}

/** The place in that file. */
export interface Scope extends FileScope {
  readonly host: HostInfo;
  readonly sitePath: string;
  readonly ancestors: readonly string[];
}

export function setupContext(own: Element, scope: FileScope): SetupContext {
  const problem = (message: string, { element = own, attribute, hint, protection }: Blame = {}): Problem => ({
    message,
    position: attribute ? attributePosition(element, attribute) : element.position,
    hint,
    ...(protection && { protection }),
  });
  const fail = (message: string, blame?: Blame): never => {
    throw new ConfigError(problem(message, blame));
  };
  return {
    ...scope.environment.context,
    fail,
    warn: (message, blame) => scope.warn(problem(message, blame)),
    attributes: (element, specs) => readAttributes(element, specs, attributeScope(scope)),
    read(elements, readers) {
      const problems: Problem[] = [];
      const results = elements.flatMap((element) => {
        try {
          const reader = Object.hasOwn(readers, element.name) ? readers[element.name] : undefined;
          const hint = reader ? '' : suggest(element.name, Object.keys(readers));
          if (!reader) return fail(`unknown tag <${element.name}> inside <${own.name}>`, { element, hint });
          const { watched, refuseUnread } = watchReading(element, element.attributes);
          const result = reader(watched);
          refuseUnread();
          return [result];
        } catch (error) {
          problems.push(...problemsOf(error, element.position));
          // A user's file is given up at its first error.
          if (scope.user) throw new ConfigError(problems);
          return [];
        }
      });
      if (problems.length > 0) throw new ConfigError(problems);
      return results;
    },
    pattern: (source) => attributeScope(scope).pattern(source, own, ''),
    template: (source, kind, groups) => attributeScope(scope).template(source, kind, groups, own, ''),
    async importModule(path) {
      if (scope.user) fail("a user's file cannot load code");
      return scope.environment.importFile(path).catch((error: unknown) => {
        // An error with a place in the module's code is shown there.
        if (error instanceof ConfigError) throw error;
        return fail(`cannot load ${path}: ${messageOf(error)}`);
      });
    },
    neverServe: (path) => scope.secrets.add(path),
    logFolder(path, maxFileSize) {
      if (!scope.logFolder) return fail('only a step of the main configuration can have a folder of logs');
      scope.secrets.add(`${path}/`);
      return scope.logFolder({ path, maxFileSize }, (message) => problem(message, { attribute: 'logs' }));
    },
    audit(search) {
      if (!scope.user) scope.environment.audits.push(search);
    },
  };
}

export function attributeScope(scope: FileScope): AttributeScope {
  const { homeDirectory } = scope.environment;
  return {
    template: (source, kind, groups, element, attribute) =>
      compileTemplate(source, kind, {
        groups,
        untrusted: scope.user !== undefined,
        homeDirectory,
        warn: (mistake) => scope.warn({ ...mistake, position: attributePosition(element, attribute) }),
      }),
    pattern(source, element, attribute) {
      const pattern = scope.compilePattern(source, (error) => {
        const message = `bad ${attribute ? `"${attribute}"` : 'pattern'} on <${element.name}>: ${messageOf(error)}`;
        return new ConfigError({ message, position: attributePosition(element, attribute) });
      });
      if (!pattern.linear) {
        const message = 'this pattern runs on the backtracking engine, where a crafted URL can take very long';
        const hint = 'Do without look-around and back-references if you can.';
        scope.warn({ message, position: attributePosition(element, attribute), hint });
      }
      return pattern;
    },
  };
}
