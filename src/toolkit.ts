/** `ozoned/toolkit`: helpers and types that few extensions need. What is exported here is kept working. */

export type { UserFileOptions } from './chain/context.js';
export type { Gateway, Script } from './chain/gateway.js';
export type { Rewritten, Served, Traits } from './chain/traits.js';
export { formatProblem, type Problem } from './diagnostics/problem.js';
export { findUser, listUsers, type UserEntry } from './files/home-directory.js';
export { sampleOf } from './patterns/inverse.js';
