import type { Answer } from '../api/answer.js';
import type { Request } from '../api/request.js';
import type { Position } from '../base/diagnostics/position.js';

/** Where a part of the chain comes from, for logs and `ozoned explain`. */
export interface Origin {
  readonly tag: string;
  readonly extension: string;
  readonly position: Position | undefined;
  /** Present on what an untrusted file declares: the same object for all of that file. */
  readonly owner?: object | undefined;
}

/** Is told what a request meets. A traced request calls no function that makes a response. */
export interface Tracer {
  enter(origin: Origin, label: string): void;
  leave(): void;
  answered(origin: Origin, answer: Answer): void;
  /** A step or site is passed over because there is a response. */
  skipped(origin: Origin): void;
  failed(origin: Origin, error: unknown): void;
  retried(request: Request): void;
}
