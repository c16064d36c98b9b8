// Carries one connection's frames between the SDK and a node's data service, through the proxy's faults.
const { setTimeout } = require('../../dist/testing/clock');
const { FAULT_REPLIES } = require('../../dist/testing/wire/faults');
const { decodeFrame, encodeReply, FrameReader } = require('../../dist/testing/wire/framing');
const { OPERATION_NAMES, Status } = require('../../dist/testing/wire/protocol');
const { decodeRequest } = require('../../dist/testing/wire/request');
const { clientOf, Opcode } = require('../../dist/testing/wire/session');
const { reportOf } = require('../../dist/testing/wire/traffic');

const PUSH = 0x82;
const FROM_NODE = [0x81, 0x18, PUSH];
const [SNAPPY, NO_DELAY] = [0x0a, 0x03];

/** Without compression, faults and observers see values as they do on the test server. */
function withoutSnappy(features) {
  for (let at = 0; at < features.length; at += 2)
    if (features.readUInt16BE(at) === SNAPPY) features.writeUInt16BE(NO_DELAY, at);
}

function withValue(bytes, { value: old }, value) {
  const changed = Buffer.concat([bytes.subarray(0, bytes.length - old.length), value]);
  changed.writeUInt32BE(changed.length - 24, 8);
  return changed;
}

function onFrames(socket, reader, handle) {
  socket.on('data', (chunk) => {
    let frames = [];
    try {
      frames = reader.read(chunk);
    } catch {
      socket.destroy();
    }
    for (const bytes of frames) handle(bytes, decodeFrame(bytes));
  });
}

function relay(sdk, server, { faults, traffic, collections, node, reroute }) {
  /** By opaque: the document requests that the node has yet to answer. */
  const sent = new Map();
  /** By opaque: the collections whose ids the SDK has asked for. */
  const asked = new Map();
  let [client, held, isClosing] = ['', 0, false];

  // A request that is held or on its way runs even if its sender has gone, as one in the network would.
  const endIfIdle = () => sdk.destroyed && held + sent.size === 0 && server.destroy();
  sdk.on('close', endIfIdle);
  server.on('close', () => traffic.left(sent.size));

  function finish({ lose, disconnect }, reply) {
    traffic.left(1);
    if (disconnect) sdk.destroy();
    else if (reply && !lose) sdk.write(reply);
    endIfIdle();
  }

  function pass(bytes, frame, request, effect) {
    const { lose, disconnect, reply } = effect;
    if (lose === 'request' || (disconnect && disconnect !== 'after')) return finish(effect);
    if (reply) return finish(effect, encodeReply(frame, { status: FAULT_REPLIES[reply] }));
    isClosing ||= Boolean(disconnect);
    sent.set(frame.opaque, { request, effect });
    server.write(bytes);
  }

  onFrames(sdk, new FrameReader(), (bytes, frame) => {
    if (isClosing || sdk.destroyed) return;
    if (frame.opcode === Opcode.hello) {
      client = clientOf(frame.key.toString());
      withoutSnappy(frame.value);
    }
    if (frame.opcode === Opcode.getCollectionId) asked.set(frame.opaque, frame.value.toString());
    const op = OPERATION_NAMES[frame.opcode];
    if (!op) return server.write(bytes);

    const decoded = decodeRequest(op, frame, { node: node(), hasCollections: true });
    const request = reportOf(decoded, client, collections.get(decoded.collectionId));
    traffic.arrived(op);
    const effect = faults.effectOn(request) ?? {};
    if (effect.delay === undefined) return pass(bytes, frame, request, effect);
    held++;
    const resume = () => (held--, pass(bytes, frame, request, effect));
    if (typeof effect.delay === 'number') setTimeout(resume, effect.delay).unref();
    else effect.delay.then(resume, resume);
  });

  onFrames(server, new FrameReader(FROM_NODE), async (bytes, frame) => {
    const { opcode, opaque, value, vbucket: status } = frame;
    const isPush = bytes[0] === PUSH;
    const mayBeConfig = isPush || opcode === Opcode.getClusterConfig || status === Status.notMyVbucket;
    if (mayBeConfig && value.includes('"nodesExt"'))
      bytes = withValue(bytes, frame, Buffer.from(JSON.stringify(await reroute(JSON.parse(value)))));
    if (opcode === Opcode.getCollectionId && status === Status.ok)
      collections.set(frame.extras.readUInt32BE(8), asked.get(opaque));
    if (isPush || !sent.has(opaque)) return sdk.write(bytes);

    const { request, effect } = sent.get(opaque);
    sent.delete(opaque);
    const ok = status === Status.ok || status === Status.okOnTombstone;
    if (status !== Status.notMyVbucket) for (const observe of traffic.observers) observe({ request, ok });
    finish(effect, effect.omitCas ? bytes.fill(0, 16, 24) : bytes);
  });
}

module.exports = { relay };
