import type { Request } from '../api/request.js';
import type { LogOwner, SiteLog } from '../api/site-log.js';
import { formatPosition } from '../base/diagnostics/position.js';
import { type AccessLog, type AccessLogSettings, createAccessLog } from '../base/logging/access-log.js';
import { siteDestination } from '../base/logging/log-folders.js';
import type { LogRouter } from '../base/logging/logger.js';
import { maskAddress } from '../base/logging/redact.js';
import { andThen } from '../base/timing/awaitable.js';
import type { RequestState } from '../chain/state.js';

const MAX_REASONS = 5;
const MAX_PATH_LENGTH = 500;
const MAX_TEXT_LENGTH = 16 * 1024;
/** Control characters, and those that reorder or break a line. */
const UNPRINTABLE = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu;

/** What the logs in one folder share. */
export class OwnerLogs {
  readonly #folder: string;
  readonly #route: LogRouter;
  readonly #mask: boolean;
  readonly #access: AccessLog | undefined;
  #line = '';

  /** `omit` and `mask` are those of the host's access log. */
  constructor(folder: string, route: LogRouter, { omit = [], mask = false }: AccessLogSettings = {}) {
    this.#folder = folder;
    this.#route = route;
    this.#mask = mask;
    const keep: LogRouter = (_, line) => {
      this.#line = line;
    };
    this.#access = createAccessLog('combined', keep, { omit, mask });
  }

  access(owner: LogOwner, record: Parameters<AccessLog>[0]): void {
    this.#access?.(record);
    this.#write(owner, 'access.log', this.#line);
  }

  /** An entry has no query, so `omit` has nothing to remove. Its further lines are indented, so none can be forged. */
  error(owner: LogOwner, { remoteAddress, method, originalPath }: Request, text: string): void {
    const client = (this.#mask ? maskAddress(remoteAddress) : remoteAddress) || '-';
    const head = `${new Date().toISOString()} ${client} ${method} ${originalPath.slice(0, MAX_PATH_LENGTH)}`;
    const lines = `${head}: ${text.slice(0, MAX_TEXT_LENGTH)}`.split(/\r?\n/);
    this.#write(owner, 'error.log', `${lines.map((line) => line.replace(UNPRINTABLE, ' ')).join('\n  ')}\n`);
  }

  #write({ name, uid }: LogOwner, file: string, lines: string): void {
    void andThen(uid, (known) => {
      if (known !== undefined) this.#route('access', lines, siteDestination(this.#folder, { name, file, uid: known }));
    });
  }
}

/** What one request tells the owner of the site that it has entered. */
export class OwnerLog implements SiteLog {
  readonly #logs: OwnerLogs;
  readonly #owner: LogOwner;
  readonly #request: Request;
  #reasons: Set<string> | undefined;

  constructor(logs: OwnerLogs, owner: LogOwner, request: Request) {
    this.#logs = logs;
    this.#owner = owner;
    this.#request = request;
  }

  error(file: string, text: string): void {
    if (this.#owns(file)) this.#logs.error(this.#owner, this.#request, text);
  }

  reason(file: string, text: string): void {
    this.#reasons ??= new Set();
    if (this.#owns(file) && this.#reasons.size < MAX_REASONS) this.#reasons.add(text);
  }

  finish(record: Parameters<AccessLog>[0], state: RequestState): void {
    const { status } = record;
    this.#logs.access(this.#owner, record);
    if (status !== 403 && status < 500) return;
    const why = this.#reasons?.size ? [...this.#reasons].join('\n') : this.#generalReason(status, state);
    this.#logs.error(this.#owner, this.#request, `${status}: ${why}`);
  }

  /** Tells of the administrator's steps no more than the client is told. */
  #generalReason(status: number, { failure, failedAt }: RequestState): string {
    if (failure.status !== status) return 'a script, an application or a rule responded with this status';
    const { tag, position } = failedAt ?? {};
    if (position && this.#owns(position.source.file))
      return `${formatPosition(position)}: ${failure.reason ?? `${tag} ${status === 403 ? 'refuses it' : 'failed'}`}`;
    return failure.reason ?? "the cause is in the server's own configuration or log; ask the administrator";
  }

  #owns(file: string): boolean {
    return file.startsWith(`${this.#owner.home}/`);
  }
}
