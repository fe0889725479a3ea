/** `ozoned/toolkit`: helpers and types that few extensions need. What is exported here is kept working. */

export type { Certificate, CertificateSource, ClientHello } from './api/certificates.js';
export type { UserFileOptions } from './api/context.js';
export { forwardedHeaders, vouchHeaders } from './api/forwarded-headers.js';
export { forwardedUrl, guardOtherReadings, spelledMatch } from './api/forwarding.js';
export type { Gateway, Script } from './api/gateway.js';
export { warnOfLeadingSlash } from './api/leading-slash.js';
export type { Metric } from './api/metrics.js';
export { logWrongPassword } from './api/password-methods.js';
export type { BackgroundRun } from './api/server-context.js';
export { isolatePersonal } from './api/sharing.js';
export type { Replicas, Store } from './api/store.js';
export type { Rewritten, Served, Traits } from './api/traits.js';
export { whyReserved } from './api/user-headers.js';
export { decodeText } from './config/decode-text.js';
export { decodePem } from './config/pem.js';
export { formatProblem, type Problem } from './diagnostics/problem.js';
export { isDotfile, isScriptSource } from './paths/private-names.js';
export { clientNetwork, normalizeAddress } from './patterns/addresses.js';
export { sampleOf } from './patterns/inverse.js';
export { parseHttpDate } from './response/http-date.js';
export { localStore, storeOf } from './store/local-store.js';
export { findUser, listUsers, type UserEntry } from './system/user-database.js';
export { Semaphore, type SemaphoreOptions } from './timing/semaphore.js';
