import type { ServerContext } from './server-context.js';

/** A gauge for `<metrics>`, under the name that it is provided by. */
export interface Metric {
  readonly help: string;
  /** How the workers' values for the same labels combine. */
  readonly combine: 'sum' | 'min' | 'max';
  /** This worker's values now. */
  read(context: ServerContext): { labels: Record<string, string>; value: number }[];
}

declare module './server-context.js' {
  interface Provisions {
    metrics: Metric;
    /** Each gives lines for `ozoned status`. Lines that several workers give are shown once. */
    status: (context: ServerContext) => string[];
  }
}
