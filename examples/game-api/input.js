/** An error whose message is meant for the client. */
class HttpError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** A required string field. Forms and JSON can both deliver arrays and objects in its place. */
function text(source, field, maxLength) {
  const value = source?.[field];
  if (typeof value === 'string' && value.trim() && value.length <= maxLength && value.isWellFormed())
    return value;
  throw new HttpError(400, `${field} must be text of 1 to ${maxLength} characters`);
}

/** Names that differ only in case, surrounding spaces or normal form are the same. Upper case makes ß equal to SS. */
const fold = (name) =>
  name.normalize('NFKC').trim().toLowerCase().toUpperCase().toLowerCase().normalize('NFKC');

/** Control characters would let a name forge log lines, or pass for another by reversing its text. */
function username(source) {
  const name = text(source, 'username', 64).trim();
  if (Buffer.byteLength(fold(name)) > 200) throw new HttpError(400, 'username is too long');
  if (/[\p{Cc}\p{Bidi_Control}]/u.test(name))
    throw new HttpError(400, 'username must have no control characters');
  return name;
}

function version(source, field) {
  if (typeof source[field] === 'string' && /^\d{1,15}$/.test(source[field])) return Number(source[field]);
  throw new HttpError(400, `${field} must be the version last read, or 0 for a new state`);
}

const fits = (value, levels) =>
  typeof value !== 'object' ||
  !value ||
  (levels > 0 && Object.values(value).every((each) => fits(each, levels - 1)));

function data(body) {
  if (body !== undefined && fits(body, 64)) return body;
  throw new HttpError(400, 'the body must be JSON or a form, at most 64 levels deep');
}

module.exports = { HttpError, data, fold, text, username, version };
