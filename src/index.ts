/** The public API. What is exported here is kept working. New helpers go into `toolkit.ts`. */

// The essentials: all that most extensions need.

export {
  type Answer,
  continueWith,
  found,
  foundStop,
  next,
  retryWith,
  stopAll,
  stopHost,
  stopSite,
  subResult,
} from './api/answer.js';
export type { Context } from './api/context.js';
export { defineExtension, defineTag } from './api/extension.js';
export type { Request } from './api/request.js';
export type { Step } from './api/step.js';
export { HttpError } from './response/http-error.js';
export type { Reply } from './response/reply.js';
export { createServer } from './server/create-server.js';

// Helpers, and the types behind the essentials.

export type { AnswerOf, Chain, Cookie, Page } from './api/answer.js';
export type { Blame, HostInfo, SetupContext, UserScope } from './api/context.js';
export type { Extension, Tag } from './api/extension.js';
export type { Hook, HookAnswer, HookOptions, Hooks, StepHooks, StopReason } from './api/hooks.js';
export { type PasswordCheck, type PasswordMethod, readPasswordMethods } from './api/password-methods.js';
export type { Presentation, Presenter } from './api/presenter.js';
export type { Credentials, Form, HeaderValue, Preference, Raw, RequestChanges, Upload } from './api/request.js';
export type { Provisions, ServerContext, ServerInfo } from './api/server-context.js';
export { type ByFile, changeSettings, type FileRule, type Settings, type SymlinkPolicy } from './api/settings.js';
export { slashRedirect } from './api/slash-redirect.js';
export { URL_RULE_ATTRIBUTES, urlRule } from './api/url-rule.js';
export { ConfigError } from './diagnostics/problem.js';
export type { AttributeSpec, AttributeSpecs, AttributeValues } from './elements/attributes.js';
export type { Element } from './elements/element.js';
export { parseSize } from './elements/values.js';
export { isWebSocketRequest } from './exchange/upgrade.js';
export { type Lookup, lookUpFile } from './files/file-cache.js';
export { localFileResponse } from './files/file-response.js';
export { type Resolved, resolveLocalFile } from './files/resolve.js';
export type { Logger } from './logging/logger.js';
export { encodePath, pathToFileName } from './paths/path.js';
export type { Place } from './paths/place.js';
export { addressMatcher } from './patterns/addresses.js';
export type { FileTemplate } from './patterns/file-template.js';
export type { Match, Pattern } from './patterns/pattern.js';
export type { TextTemplate } from './patterns/templates.js';
export type { UrlTemplate } from './patterns/url-template.js';
export type { Injected, Injection } from './pipeline/inject.js';
export { acceptedEncodings } from './request/accepted-encodings.js';
export { acceptWebSocket, type WebSocketOptions } from './request/websocket.js';
export type { Body, Headers, LocalFile, ReplyInit } from './response/reply.js';
export { addVary, bodyLength, bodyStream, isLocalFile } from './response/reply.js';
export type { Server, ServerOptions } from './server/create-server.js';
export { type Awaitable, andThen } from './timing/awaitable.js';
