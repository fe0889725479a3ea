/** The process that serves. Its supervisor tells it what to load, where to listen and when to leave. */
import { setFlagsFromString } from 'node:v8';
import type { StopReason } from '../api/hooks.js';
import { HttpServer } from '../connections/http-server.js';
import { messageOf, summarizeProblem } from '../diagnostics/problem.js';
import type { Departure, SupervisorMethods, WorkerMethods } from '../ipc/protocol.js';
import { type Endpoint, Link } from '../ipc/rpc.js';
import { dieWithParent, imports, pinSources, watchImports } from '../loader/importer.js';
import { createAccessLog } from '../logging/access-log.js';
import { createLogger } from '../logging/logger.js';
import { type Application, loadApplication } from '../server/application.js';
import { obeyOrder } from '../server/orders.js';
import { disarmSigusr1, isInspectorOpen } from '../system/inspector.js';
import { dropPrivileges } from './drop-privileges.js';
import { LogBatches } from './log-batches.js';

/** How long requests may go on once the supervisor is gone. */
const ORPHAN_SECONDS = 1;

let serving: { application: Application; httpServer: HttpServer; shutdownTimeout: number } | undefined;
let failLoad: ((error: unknown) => void) | undefined;

const methods: WorkerMethods = {
  async load({ configuration, account, logLevel, accessLog: format, pinned }) {
    const { workers, shutdownTimeout } = configuration.settings;
    const options = {
      logger: createLogger(logs.write, logLevel),
      accessLog: createAccessLog(format, logs.write),
      workers,
      ...(workers > 1 && { broadcast: (words: string[]) => link.call('broadcast', words) }),
    };
    const crashed = new Promise<never>((_, reject) => {
      failLoad = reject;
    });
    pinSources(pinned);
    try {
      await dropPrivileges(account, configuration);
      const application = await Promise.race([loadApplication(configuration, options), crashed]);
      await Promise.race([application.lifecycle.preStart(), crashed]);
      serving = { application, httpServer: new HttpServer(application, configuration, workers), shutdownTimeout };
      return application.warnings.map(summarizeProblem);
    } finally {
      await link.tell('imported', imports());
    }
  },
  listen: async (port, handle) => serving?.httpServer.listen({ port, handle }),
  started: () => void serving?.application.lifecycle.reach('onPostStart'),
  async audit() {
    for (const problem of (await serving?.application.audit()) ?? []) {
      serving?.application.context.logger.warn(summarizeProblem(problem));
    }
  },
  order: async (words) => serving && obeyOrder(words, serving.application),
  ping: () => ({ debugging: isInspectorOpen() }),
  status: () => ({
    connections: serving?.httpServer.connectionCount ?? 0,
    requests: serving?.httpServer.requestCount ?? 0,
    rss: process.memoryUsage.rss(),
  }),
  drain: (departure) => void leave(departure),
};

const link = new Link<SupervisorMethods>(process as Endpoint, methods);
const logs = new LogBatches((batch) => link.tell('log', batch));

async function leave({ reason, seconds, gently = false }: Departure): Promise<void> {
  await serving?.application.lifecycle.stop(reason, seconds, (left) => serving?.httpServer.drain(left, gently));
  await logs.flush();
  process.exit();
}

/** Asks for a replacement and lets the requests in hand finish. */
function resign(reason: StopReason): void {
  void link.tell('leaving', undefined);
  void leave({ reason, seconds: serving?.shutdownTimeout ?? 0 });
}

function onStrayError(what: string, err: unknown): void {
  if (serving) serving.application.context.logger.error({ err }, what);
  else failLoad?.(new Error(`an extension failed while loading: ${messageOf(err)}`));
}

let importsTimer: NodeJS.Immediate | undefined;
watchImports(() => {
  clearImmediate(importsTimer);
  importsTimer = setImmediate(() => link.tell('imported', imports()));
});
dieWithParent();

// While caches fill, V8 learns that requests' objects live long, and from then on puts them where only a full
// collection frees them. Without that, a thousand users' sites take a third less memory and answer a fifth faster.
setFlagsFromString('--no-allocation-site-pretenuring');
process.title = 'ozoned: worker';
process.on('disconnect', () => {
  setTimeout(() => process.exit(), 2 * ORPHAN_SECONDS * 1000);
  void leave({ reason: 'shutdown', seconds: ORPHAN_SECONDS });
});
process.on('exit', () => void logs.flush());
process.on('SIGTERM', () => resign('shutdown'));
disarmSigusr1();
// A terminal sends these to the whole process group. They are the supervisor's business.
for (const signal of ['SIGINT', 'SIGHUP', 'SIGUSR2']) process.on(signal, () => {});
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});
process.on('unhandledRejection', (reason) => onStrayError('a promise was rejected and nothing handled it', reason));
process.on('uncaughtException', (error) => {
  onStrayError('an exception was not caught; the worker will be replaced', error);
  if (serving) resign('replaced');
});
