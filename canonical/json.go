package canonical

// JSON returns the canonical form of the JSON text src in a new slice.
//
// Member order, strings and number layout are those of RFC 8785, but a number
// keeps its exact decimal value: 1.0 becomes 1, and 9007199254740993 stays as
// it is. A leading UTF-8 byte-order mark is dropped.
//
// It refuses malformed JSON, a member name that is repeated in one object,
// broken Unicode, nesting past 1,000 levels and texts of 2 GiB or more. The
// error names the cause and its byte offset in src.
func JSON(src []byte) ([]byte, error) {
	s := getScratch()
	defer s.release()

	if err := s.doc.parse(src); err != nil {
		return nil, err
	}
	p := printer{document: &s.doc}
	return p.print(make([]byte, 0, len(src)+s.doc.growth), nil), nil
}
