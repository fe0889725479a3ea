import { execFile } from 'node:child_process';
import { messageOf } from '../../base/diagnostics/problem.js';
import type { Logger } from '../../base/logging/logger.js';

const TIMEOUT_MS = 10_000;

/**
 * Reports readiness and reloads to systemd (sd_notify), and does nothing without `NOTIFY_SOCKET`. Node cannot write to a
 * datagram socket, so messages go through the `systemd-notify` command, for which the unit needs `NotifyAccess=all`.
 */
export class ServiceManager {
  readonly #socket = process.env.NOTIFY_SOCKET;
  readonly #logger: Logger;
  #sent: Promise<void> = Promise.resolve();
  #isReady = false;
  #reloads = 0;

  constructor(logger: Logger) {
    this.#logger = logger;
    // Workers and the programs that they start must not speak for the service.
    delete process.env.NOTIFY_SOCKET;
  }

  ready(): Promise<void> {
    this.#isReady = true;
    return this.#notify('READY=1', 'STATUS=Serving');
  }

  /** Runs a reload, during which the service is "reloading". A failure stays in `systemctl status` until the next one. */
  async whileReloading<T>(reload: () => Promise<T>): Promise<T> {
    if (!this.#isReady) return reload();
    if (this.#reloads++ === 0) void this.#notify('RELOADING=1', `MONOTONIC_USEC=${process.hrtime.bigint() / 1000n}`);
    let status = 'Serving';
    try {
      return await reload();
    } catch (error) {
      status = `Serving the previous configuration; the reload failed: ${messageOf(error).split('\n', 1)[0]}`;
      throw error;
    } finally {
      if (--this.#reloads === 0) await this.#notify('READY=1', `STATUS=${status.slice(0, 500)}`);
    }
  }

  /** Sends messages in order. */
  #notify(...fields: string[]): Promise<void> {
    if (!this.#socket) return this.#sent;
    const options = { env: { PATH: process.env.PATH, NOTIFY_SOCKET: this.#socket }, timeout: TIMEOUT_MS };
    this.#sent = this.#sent
      .then(
        () =>
          new Promise<void>((resolve, reject) => {
            execFile('systemd-notify', fields, options, (error) => (error ? reject(error) : resolve()));
          }),
      )
      .catch((error: unknown) => this.#logger.warn(`cannot tell systemd ${fields[0]}: ${messageOf(error)}`));
    return this.#sent;
  }
}
