package pg

// Array is one value for each of items, as a parameter of an array type.
func Array[T any](items []T, value func(T) Value) Value {
	text := []byte{'{'}
	for i, item := range items {
		if i > 0 {
			text = append(text, ',')
		}
		text = value(item).appendElement(text)
	}
	return Text(string(append(text, '}')))
}
