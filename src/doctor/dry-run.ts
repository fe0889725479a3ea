import { basename, dirname } from 'node:path';
import type { Answer } from '../api/answer.js';
import type { Context } from '../api/context.js';
import type { Extension } from '../api/extension.js';
import type { Request } from '../api/request.js';
import { DEFAULT_SETTINGS, type Settings } from '../api/settings.js';
import { readConfiguration } from '../config/configuration.js';
import { messageOf } from '../diagnostics/problem.js';
import { createLogger } from '../logging/logger.js';
import { inject } from '../pipeline/inject.js';
import { loadApplication } from '../server/application.js';

/** One user's site, as `<userdirs>` is taken to be set up for it. */
export interface Site {
  readonly name: string;
  readonly home: string;
  readonly dir: string;
  readonly conf: string;
  readonly domain: string | undefined;
}

/** The result of one request. */
export interface DryRunResult {
  readonly status: number;
  readonly headers: Readonly<Record<string, unknown>>;
  /** What the steps said about it, in order. */
  readonly explanations: readonly string[];
  /** What was logged meanwhile. */
  readonly logged: readonly string[];
  /** The request's settings after the last step that changed it. */
  readonly settings: Settings;
  /** The path after the last rewrite, if there was one. */
  readonly rewritten: string | undefined;
  /** The file that was sent, or the script that was found. */
  readonly file: string | undefined;
  readonly script: boolean;
}

/** Runs the real `<userdirs>` on one site, in this process and so with the caller's permissions. It runs no script. */
export interface DryRun {
  readonly context: Context;
  /** `path` is encoded, and starts after the site's prefix. */
  request(path: string, headers?: Record<string, string>): Promise<DryRunResult>;
}

export const prefixOf = ({ name, domain }: Site): string => (domain ? '/' : `/~${name}/`);

export async function startDryRun(site: Site): Promise<DryRun> {
  let context: Context | undefined;
  const capture: Extension = {
    name: 'doctor',
    tags: {
      doctor: {
        create(_, given) {
          context = given;
          return { handle: () => ({ kind: 'next' }) };
        },
      },
    },
  };
  const logged: string[] = [];
  const logger = createLogger((_, line) => logged.push((JSON.parse(line) as { msg: string }).msg), 'warn');
  const configuration = readConfiguration({ file: '(command line)', xml: configurationOf(site) });
  const application = await loadApplication(configuration, { logger, extensions: [capture] });
  const origin = site.domain ? `http://${site.name}.${site.domain}` : '';

  async function request(path: string, headers?: Record<string, string>): Promise<DryRunResult> {
    const explanations: string[] = [];
    let settings = DEFAULT_SETTINGS;
    let rewritten: string | undefined;
    let file: string | undefined;
    const changed = (request: Request): void => {
      settings = request.settings;
      if (request.path !== prefixOf(site) + path) rewritten = request.path;
    };
    const tracer = {
      enter() {},
      leave() {},
      skipped() {},
      retried: changed,
      explain: (why: string) => explanations.push(why),
      failed: (_: unknown, error: unknown) => explanations.push(messageOf(error)),
      answered(_: unknown, answer: Answer) {
        if ('request' in answer && answer.request) changed(answer.request);
        if ('response' in answer && 'source' in answer.response) file ??= answer.response.source?.path;
      },
    };
    const injection = { url: origin + prefixOf(site) + path, method: 'HEAD', headers };
    const response = await inject(application, injection, { port: 80, tracer });
    const script = explanations.map((why) => /^the script (.*), through /s.exec(why)?.[1]).find(Boolean);
    const outcome = {
      explanations,
      logged: logged.splice(0),
      settings,
      rewritten,
      file: script ?? file,
      script: !!script,
    };
    // A dry run has no script socket, so a script that would run fails with "not enabled".
    const wouldRun = script && /not enabled/.test(String(response.headers.reason));
    return { ...(wouldRun ? { status: 200, headers: {} } : response), ...outcome };
  }

  return { context: context as Context, request };
}

function configurationOf({ name, home, dir, conf, domain }: Site): string {
  const accounts = basename(home) === name ? { homes: dirname(home) } : { minuid: '0' };
  const socket = 'unix:/nonexistent/\\1.sock';
  const attributes = Object.entries({ ...accounts, dir, conf, ...(domain && { domain }), php: socket, cgi: socket });
  const escaped = (value: string): string => value.replace(/[^\w/.-]/gu, (one) => `&#${one.codePointAt(0)};`);
  return `<ocsigen><server><port>80</port><extension name="userconf"/><host><doctor/>
<userdirs ${attributes.map(([key, value]) => `${key}="${escaped(value)}"`).join('\n')}/>
</host></server></ocsigen>`;
}
