import type * as options from '../testing/options';
import type * as messages from '../testing/services/messages';
import type * as faults from '../testing/wire/faults';
import type * as protocol from '../testing/wire/protocol';
import type * as traffic from '../testing/wire/traffic';
import * as server from '../testing/server';

const testing = { startServer: server.startServer };

declare namespace testing {
  export type ServerOptions = options.ServerOptions;
  export type TestServer = server.TestServer;
  export type HttpHandler = messages.HttpHandler;
  export type HttpReply = messages.HttpReply;
  export type HttpRequest = messages.HttpRequest;
  export type Fault = faults.Fault;
  export type FaultChooser = faults.FaultChooser;
  export type FaultEffect = faults.FaultEffect;
  export type FaultHandle = faults.FaultHandle;
  export type Operation = protocol.Operation;
  export type Execution = traffic.Execution;
  export type Request = traffic.Request;
  export type Stats = traffic.Stats;
}

export = testing;
