import type { Answer } from '../api/answer.js';
import type { Request } from '../api/request.js';
import type { Position } from '../diagnostics/position.js';
import type { ProcessorShare } from '../timing/processor-share.js';

/** Where a part of the chain comes from, for logs and `ozoned explain`. */
export interface Origin {
  readonly tag: string;
  readonly extension: string;
  readonly position: Position | undefined;
  /** In a user's file, the processor share that its running time is charged to. */
  readonly share?: ProcessorShare | undefined;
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
