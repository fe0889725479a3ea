import { messageOf, type Problem } from '../base/diagnostics/problem.js';
import type { AccessLogSettings } from '../base/logging/access-log.js';
import type { FolderRequest } from '../base/logging/log-folders.js';
import type { LogRouter } from '../base/logging/logger.js';
import type { FileScope } from '../chain/compile/scope.js';
import type { Configuration } from '../config/configuration.js';
import { OwnerLog, OwnerLogs } from '../http/owner-log.js';

/** The way to the process that writes logs. */
export interface FolderWriter {
  /** Returns warnings. */
  open(request: FolderRequest): Promise<string[]>;
  readonly write: LogRouter;
}

/** The folders of sites' logs that steps ask for. Without a `writer`, as in `ozoned check`, nothing is written. */
export class SiteLogs {
  readonly #writer: FolderWriter | undefined;
  readonly #wanted: { request: FolderRequest; blame(message: string): Problem }[] = [];

  constructor(writer: FolderWriter | undefined) {
    this.#writer = writer;
  }

  get isUsed(): boolean {
    return this.#writer !== undefined && this.#wanted.length > 0;
  }

  /** For the steps of a host whose access log has these settings. */
  forHost(privacy: AccessLogSettings | undefined): NonNullable<FileScope['logFolder']> {
    return (wanted, blame) => {
      this.#wanted.push({ request: wanted, blame });
      if (!this.#writer) return () => {};
      const logs = new OwnerLogs(wanted.path, this.#writer.write, privacy);
      return (request, owner) => {
        request.siteLog = new OwnerLog(logs, owner, request);
      };
    };
  }

  /** Opens the folders, and reports what is wrong with them. */
  async open({ logFolders }: Configuration, scope: Pick<FileScope, 'problems' | 'warn'>): Promise<void> {
    const sizes = new Map<string, number>();
    for (const { request, blame } of this.#wanted) {
      const { path, maxFileSize } = request;
      const size = sizes.get(path);
      if (size !== undefined) {
        if (size !== maxFileSize) scope.warn(blame(`the logs in ${path} keep the size given first, ${size} bytes`));
        continue;
      }
      sizes.set(path, maxFileSize);
      const { fault } = logFolders.get(path) ?? {};
      if (fault) scope.problems.push(blame(fault));
      try {
        for (const warning of (await this.#writer?.open(request)) ?? []) scope.warn(blame(warning));
      } catch (error) {
        scope.problems.push(blame(messageOf(error)));
      }
    }
  }
}
