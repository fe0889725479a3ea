/** The public API: all that an extension or a program may import. What is exported here is kept working. */

export type { Answer, AnswerOf, Cookie, Page } from './chain/answer.js';
export {
  continueWith,
  found,
  foundStop,
  next,
  retryWith,
  stopAll,
  stopHost,
  stopSite,
  subResult,
} from './chain/answer.js';
export type { AttributeSpec, AttributeSpecs, AttributeValues } from './chain/attributes.js';
export type { Chain } from './chain/chain.js';
export type { Blame, Context, HostInfo, ServerContext, ServerInfo, SetupContext, UserScope } from './chain/context.js';
export type { Element } from './chain/element.js';
export { defineExtension, defineTag, type Extension, type Provisions, type Step, type Tag } from './chain/extension.js';
export type { Hook, HookAnswer, HookOptions, Hooks, StepHooks, StopReason } from './chain/hooks.js';
export { type PasswordCheck, type PasswordMethod, readPasswordMethods } from './chain/password-methods.js';
export type { Presentation, Presenter } from './chain/presenter.js';
export type {
  Credentials,
  Form,
  HeaderValue,
  Preference,
  Raw,
  Request,
  RequestChanges,
  Upload,
} from './chain/request.js';
export { type ByFile, changeSettings, type FileRule, type Settings, type SymlinkPolicy } from './chain/settings.js';
export { slashRedirect } from './chain/slash-redirect.js';
export { URL_RULE_ATTRIBUTES, urlRule } from './chain/url-rule.js';
export { parseSize } from './chain/values.js';
export { ConfigError } from './diagnostics/problem.js';
export { type Lookup, lookUpFile } from './files/file-cache.js';
export { localFileResponse } from './files/file-response.js';
export type { Place } from './files/place.js';
export { type Resolved, resolveLocalFile } from './files/resolve.js';
export { acceptedEncodings } from './http/accepted-encodings.js';
export type { Injected, Injection } from './http/inject.js';
export { isWebSocketRequest } from './http/upgrade.js';
export { acceptWebSocket, type WebSocketOptions } from './http/websocket.js';
export type { Logger } from './logging/logger.js';
export { addressMatcher } from './patterns/addresses.js';
export type { FileTemplate } from './patterns/file-template.js';
export type { Match, Pattern } from './patterns/pattern.js';
export type { TextTemplate } from './patterns/templates.js';
export type { UrlTemplate } from './patterns/url-template.js';
export { HttpError } from './response/http-error.js';
export type { Body, Headers, LocalFile, Reply, ReplyInit } from './response/reply.js';
export { addVary, bodyLength, bodyStream, isLocalFile } from './response/reply.js';
export { createServer, type Server, type ServerOptions } from './server/create-server.js';
export { type Awaitable, andThen } from './timing/awaitable.js';
export { encodePath, pathToFileName } from './url/path.js';
