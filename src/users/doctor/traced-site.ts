import { basename, dirname } from 'node:path';
import type { Answer } from '../../api/answer.js';
import type { Context } from '../../api/context.js';
import type { Extension } from '../../api/extension.js';
import type { ExplainDetails, Request } from '../../api/request.js';
import { DEFAULT_SETTINGS, type Settings } from '../../api/settings.js';
import { messageOf } from '../../base/diagnostics/problem.js';
import { createLogger, type Logger } from '../../base/logging/logger.js';
import { type Configuration, readConfiguration } from '../../config/configuration.js';
import { inject } from '../../http/inject.js';
import type { Service } from '../../http/respond.js';
import { diagnosis } from '../../policy/diagnosis.js';

/** Loads a configuration as the server does. */
export type Load = (
  configuration: Configuration,
  options: { logger: Logger; extensions: Extension[] },
) => Promise<Service>;

/** One user's site, as `<userdirs>` is taken to be set up for it. */
export interface SiteLayout {
  readonly name: string;
  readonly home: string;
  readonly dir: string;
  readonly conf: string;
  readonly domain: string | undefined;
}

/** The result of one request. */
export interface Trace {
  readonly status: number;
  readonly headers: Readonly<Record<string, unknown>>;
  /** What the steps said about it, in order. */
  readonly explanations: readonly string[];
  /** The details of those that have a code. */
  readonly codes: readonly ExplainDetails[];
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
export interface TracedSite {
  readonly context: Context;
  /** `path` is encoded, and starts after the site's prefix. */
  request(path: string, headers?: Record<string, string>): Promise<Trace>;
}

export const prefixOf = ({ name, domain }: SiteLayout): string => (domain ? '/' : `/~${name}/`);

export async function traceSite(site: SiteLayout, load: Load): Promise<TracedSite> {
  let context: Context | undefined;
  const capture: Extension = {
    name: 'doctor',
    tags: {
      doctor: {
        create(_, given) {
          context = given;
          given.shared(diagnosis).active = true;
          return { handle: () => ({ kind: 'next' }) };
        },
      },
    },
  };
  const logged: string[] = [];
  const logger = createLogger((_, line) => logged.push((JSON.parse(line) as { msg: string }).msg), 'warn');
  const application = await load(trialConfiguration(site), { logger, extensions: [capture] });
  const origin = site.domain ? `http://${site.name}.${site.domain}` : '';

  async function request(path: string, headers?: Record<string, string>): Promise<Trace> {
    const explanations: string[] = [];
    const codes: ExplainDetails[] = [];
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
      explain(why: string, details: ExplainDetails = {}) {
        explanations.push(why);
        if (details.code) codes.push(details);
      },
      failed: (_: unknown, error: unknown) => explanations.push(messageOf(error)),
      answered(_: unknown, answer: Answer) {
        if ('request' in answer && answer.request) changed(answer.request);
        if ('response' in answer && 'source' in answer.response) file ??= answer.response.source?.path;
      },
    };
    const injection = { url: origin + prefixOf(site) + path, method: 'HEAD', headers };
    const response = await inject(application, injection, { port: 80, tracer });
    const script = codes.find(({ code }) => code === 'script')?.path;
    const outcome = {
      explanations,
      codes,
      logged: logged.splice(0),
      settings,
      rewritten,
      file: script ?? file,
      script: !!script,
    };
    // A dry run has no script socket, so a script that would run fails for the lack of it.
    const wouldRun = codes.some(({ code }) => code === 'no-script-server');
    return { ...(wouldRun ? { status: 200, headers: {} } : response), ...outcome };
  }

  return { context: context as Context, request };
}

export const trialConfiguration = (site: SiteLayout): Configuration =>
  readConfiguration({ file: '(command line)', xml: configurationOf(site) });

function configurationOf({ name, home, dir, conf, domain }: SiteLayout): string {
  const accounts = basename(home) === name ? { homes: dirname(home) } : { minuid: '0' };
  const socket = 'unix:/nonexistent/\\1.sock';
  const attributes = Object.entries({ ...accounts, dir, conf, ...(domain && { domain }), php: socket, cgi: socket });
  const escaped = (value: string): string => value.replace(/[^\w/.-]/gu, (one) => `&#${one.codePointAt(0)};`);
  return `<ocsigen><server><port>80</port><extension name="userconf"/><host><doctor/>
<userdirs ${attributes.map(([key, value]) => `${key}="${escaped(value)}"`).join('\n')}/>
</host></server></ocsigen>`;
}
