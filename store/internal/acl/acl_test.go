package acl

import "testing"

func FuzzParse(f *testing.F) {
	f.Add([]byte("\x02\x00\x00\x00"+"\x01\x00\x06\x00\xff\xff\xff\xff"+"\x04\x00\x04\x00\xff\xff\xff\xff"+"\x20\x00\x00\x00\xff\xff\xff\xff"), uint32(0o751))
	f.Fuzz(func(t *testing.T, encoded []byte, mode uint32) {
		list, err := Parse(encoded)
		if err != nil {
			return
		}
		list.SetPermissions(mode)
		if again, err := Parse(list.Encoded); err != nil || again.Permissions() != mode&0o777 {
			t.Fatalf("after chmod %o the list is %x, %v", mode, list.Encoded, err)
		}
	})
}
