// Package canonical decides whether two requests are the same request.
//
// A client that builds its request again for a retry rarely sends the same
// bytes: JSON members and form fields change places, a multipart boundary is
// drawn anew. [Request.Fingerprint] looks past such differences and no others.
// Whatever is malformed or ambiguous is compared byte for byte, because taking
// two operations for one is far worse than refusing a retry.
//
// [JSON] gives the canonical form of a JSON text on its own.
package canonical
