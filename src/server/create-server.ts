import type { Extension } from '../api/extension.js';
import { formatProblem, summarizeProblem } from '../base/diagnostics/problem.js';
import { createAccessLog } from '../base/logging/access-log.js';
import { LogFilePool } from '../base/logging/log-file-pool.js';
import { LogFolders } from '../base/logging/log-folders.js';
import { createLogger, type LogLevel, type LogRouter, type LogSink } from '../base/logging/logger.js';
import { lossReporter } from '../base/logging/loss-reporter.js';
import { type Bound, bind } from '../base/ports/bind.js';
import { portUrl } from '../base/ports/port.js';
import { readConfiguration } from '../config/configuration.js';
import { HttpServer } from '../http/connections/http-server.js';
import { type Injected, type Injection, inject } from '../http/inject.js';
import { loadApplication } from './application.js';
import { failedExpectations } from './expectations.js';

export interface ServerOptions {
  /** The configuration file; with `xml`, only the name that errors give it. */
  readonly file?: string;
  /** The configuration itself. */
  readonly xml?: string;
  /** Extensions whose tags the configuration can use without an `<extension>` line. */
  readonly extensions?: readonly Extension[];
  /**
   * Receives every log line, except those for the `file` of an `<accesslog>`. Without it, warnings and errors go to
   * standard error, and only those files log requests.
   */
  readonly log?: LogSink;
  /** By default `warn`. */
  readonly logLevel?: LogLevel;
}

/** A server in the caller's process. */
export interface Server {
  /** Opens the configuration's ports and returns their URLs. */
  listen(): Promise<string[]>;
  /** Answers a request without a socket; a string is the URL of a GET. */
  inject(request: string | Injection): Promise<Injected>;
  /** Stops accepting, and waits for running requests up to `<shutdowntimeout>`. */
  close(): Promise<void>;
}

/**
 * Loads a configuration, given as a file's name, as XML or in options. Runs `onPreStart`.
 * Rejects with a `ConfigError`. An `<expect>` that fails is logged as a warning.
 * What concerns processes (`<workers>`, `<user>`, `<logdir>`, `<commandpipe>`) is left to the `ozoned` command.
 *
 * @example
 * const server = await createServer({ xml, extensions: [hello] });
 * const { status, body } = await server.inject('/hi');
 */
export async function createServer(config: string | ServerOptions): Promise<Server> {
  const options = typeof config !== 'string' ? config : /^\s*</.test(config) ? { xml: config } : { file: config };
  if (options.file === undefined && options.xml === undefined)
    throw new TypeError('createServer needs "file" or "xml"');
  const configuration = readConfiguration({ file: options.file ?? '(configuration)', xml: options.xml });
  const { ports, shutdownTimeout } = configuration.settings;
  const logger = createLogger(options.log ?? ((_, lines) => process.stderr.write(lines)), options.logLevel ?? 'warn');
  const onLoss = lossReporter((message) => logger.error(message));
  const files = new LogFilePool(onLoss);
  const folders = new LogFolders(onLoss);
  const route: LogRouter = (channel, lines, destination) => {
    const file = destination && configuration.logFiles.get(destination);
    if (file) files.write(file, lines);
    else if (destination) folders.write(destination, lines);
    else options.log?.(channel, lines);
  };
  const application = await loadApplication(configuration, {
    logger,
    openAccessLog: (settings) => (options.log || settings?.file ? createAccessLog('json', route, settings) : undefined),
    folderWriter: { open: (request) => folders.open(request, configuration.logFolders), write: route },
    extensions: options.extensions,
  });
  for (const warning of application.warnings) logger.warn(summarizeProblem(warning));
  if (application.expectations.length > 0) {
    const spare = await loadApplication(configuration, {
      logger: createLogger(() => {}, 'silent'),
      localStore: true,
      extensions: options.extensions,
    });
    for (const failure of await failedExpectations(spare, configuration)) logger.warn(formatProblem(failure));
  }

  const { lifecycle } = application;
  (await files.prepare(configuration.logFiles.values())).commit();
  await lifecycle.preStart().catch(async (error: unknown) => {
    await files.close();
    throw error;
  });

  let httpServer: HttpServer | undefined;
  let port = ports[0]?.number ?? 80;

  async function stopListening(seconds: number): Promise<void> {
    const closing = httpServer?.drain(seconds, false);
    httpServer = undefined;
    await closing;
  }

  return {
    async listen() {
      if (httpServer) throw new Error('the server is already listening');
      httpServer = new HttpServer(application, configuration, 1);
      const bound: Bound[] = [];
      try {
        for (const wanted of ports) {
          const one = await bind(wanted);
          await httpServer.listen(one);
          bound.push(one);
        }
      } catch (error) {
        await stopListening(shutdownTimeout);
        throw error;
      }
      port = bound[0]?.port.number ?? port;
      await lifecycle.run('onPostStart');
      return bound.map((one) => portUrl(one.port));
    },
    inject: (request) => inject(application, typeof request === 'string' ? { url: request } : request, { port }),
    close: () =>
      lifecycle
        .stop('shutdown', shutdownTimeout, stopListening)
        .finally(() => Promise.all([files.close(), folders.close()])),
  };
}
