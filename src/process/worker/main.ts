/** The entry point of a worker process. The supervisor tells it what to load, where to listen and when to exit. */
import { setFlagsFromString } from 'node:v8';
import type { StopReason } from '../../api/hooks.js';
import { formatProblem, messageOf, summarizeProblem } from '../../base/diagnostics/problem.js';
import { type AccessLogSettings, createAccessLog } from '../../base/logging/access-log.js';
import type { FolderRequest } from '../../base/logging/log-folders.js';
import { createLogger, setLogLevel } from '../../base/logging/logger.js';
import { WORKER_TITLE } from '../../base/logging/worker-title.js';
import { disarmSigusr1, isInspectorOpen, openInspector } from '../../base/system/inspector.js';
import { dieWithParent, imports, isImportError, pinSources, watchImports } from '../../config/loader/importer.js';
import { HttpServer } from '../../http/connections/http-server.js';
import { type Application, loadApplication } from '../../server/application.js';
import { runWorkerCommand } from '../../server/commands.js';
import { failedExpectations } from '../../server/expectations.js';
import type { DrainOptions, SupervisorMethods, WorkerConfig, WorkerMethods } from '../../server/ipc/protocol.js';
import { type Endpoint, RpcChannel } from '../../server/ipc/rpc.js';
import { dropPrivileges } from './drop-privileges.js';
import { LogBatches } from './log-batches.js';

/** How long requests may go on once the supervisor is gone. */
const ORPHAN_SECONDS = 1;

let serving: { application: Application; httpServer: HttpServer; shutdownTimeout: number } | undefined;
let failLoad: ((error: unknown) => void) | undefined;

const methods: WorkerMethods = {
  testExpectations(workerConfig) {
    const { configuration } = workerConfig;
    const options = {
      logger: createLogger(logs.write, 'silent'),
      workers: configuration.settings.workers,
      localStore: true,
    };
    return loading(workerConfig, async (crashed) => {
      const application = await Promise.race([loadApplication(configuration, options), crashed]);
      return (await failedExpectations(application, configuration)).map(formatProblem);
    });
  },
  load(workerConfig) {
    const { configuration, logLevel, usualLogFormat } = workerConfig;
    const { workers, shutdownTimeout } = configuration.settings;
    const options = {
      logger: createLogger(logs.write, logLevel),
      openAccessLog: (settings?: AccessLogSettings) => createAccessLog(usualLogFormat, logs.write, settings),
      folderWriter: { open: (request: FolderRequest) => rpc.call('openLogFolder', request), write: logs.write },
      workers,
      ...(workers > 1 && { broadcast: (words: string[]) => rpc.call('broadcast', words) }),
    };
    return loading(workerConfig, async (crashed) => {
      const application = await Promise.race([loadApplication(configuration, options), crashed]);
      await Promise.race([application.lifecycle.preStart(), crashed]);
      serving = { application, httpServer: new HttpServer(application, configuration, workers), shutdownTimeout };
      return application.warnings.map(summarizeProblem);
    });
  },
  inspect: openInspector,
  ticketSecret(secret) {
    if (serving) serving.httpServer.tls.ticketSecret = secret;
  },
  logLevel(level) {
    if (serving) setLogLevel(serving.application.context.logger, level);
  },
  listen: async (port, handle) => serving?.httpServer.listen({ port, handle }),
  started: () => void serving?.application.lifecycle.run('onPostStart'),
  async audit() {
    for (const problem of (await serving?.application.audit()) ?? []) {
      serving?.application.context.logger.warn(summarizeProblem(problem));
    }
  },
  command: async (words) => serving && runWorkerCommand(words, serving.application),
  ping: () => ({ debugging: isInspectorOpen() }),
  status: () => ({
    connections: serving?.httpServer.connectionCount ?? 0,
    requests: serving?.httpServer.requestCount ?? 0,
    rss: process.memoryUsage.rss(),
    notes: serving ? notesOf(serving.application) : [],
  }),
  drain: (options) => void drainAndExit(options),
};

const rpc = new RpcChannel<SupervisorMethods>(process as Endpoint, methods);
const logs = new LogBatches((batch) => rpc.notify('log', batch));

/** Runs `load` without root's privileges. `crashed` rejects at an extension's stray error. Reports the imports. */
async function loading<T>(
  { configuration, account, pinned }: WorkerConfig,
  load: (crashed: Promise<never>) => Promise<T>,
): Promise<T> {
  const crashed = new Promise<never>((_, reject) => {
    failLoad = reject;
  });
  pinSources(pinned);
  try {
    await dropPrivileges(account, configuration);
    return await load(crashed);
  } finally {
    await rpc.notify('imported', imports());
  }
}

function notesOf({ context }: Application): string[] {
  return [...context.provided('status').values()].flatMap((describe) => describe(context));
}

async function drainAndExit({ reason, seconds, allowLastRequest = false }: DrainOptions): Promise<void> {
  await serving?.application.lifecycle.stop(reason, seconds, (left) =>
    serving?.httpServer.drain(left, allowLastRequest),
  );
  await logs.flush();
  process.exit();
}

/** Asks the supervisor for a replacement, finishes the requests in progress, and exits. */
function requestReplacement(reason: StopReason): void {
  void rpc.notify('exiting', undefined);
  void drainAndExit({ reason, seconds: serving?.shutdownTimeout ?? 0 });
}

function onStrayError(what: string, err: unknown): void {
  if (serving) serving.application.context.logger.error({ err }, what);
  else failLoad?.(new Error(`an extension failed while loading: ${messageOf(err)}`));
}

let importsTimer: NodeJS.Immediate | undefined;
watchImports(() => {
  clearImmediate(importsTimer);
  importsTimer = setImmediate(() => rpc.notify('imported', imports()));
});
dieWithParent();

// While caches fill, V8 concludes that per-request objects are long-lived and starts allocating them in the old
// generation (pretenuring). With that off, a thousand users' sites take a third less memory and answer a fifth faster.
setFlagsFromString('--no-allocation-site-pretenuring');
process.title = [WORKER_TITLE, ...process.argv.splice(2)].join(' ');
process.on('disconnect', () => {
  setTimeout(() => process.exit(), 2 * ORPHAN_SECONDS * 1000);
  void drainAndExit({ reason: 'shutdown', seconds: ORPHAN_SECONDS });
});
process.on('exit', () => void logs.flush());
process.on('SIGTERM', () => requestReplacement('shutdown'));
disarmSigusr1();
// A terminal sends these signals to the whole process group. Only the supervisor acts on them.
for (const signal of ['SIGINT', 'SIGHUP', 'SIGUSR2']) process.on(signal, () => {});
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});
process.on('unhandledRejection', (reason) => {
  if (!isImportError(reason)) onStrayError('a promise was rejected and nothing handled it', reason);
});
process.on('uncaughtException', (error) => {
  onStrayError('an exception was not caught; the worker will be replaced', error);
  if (serving) requestReplacement('replaced');
});
