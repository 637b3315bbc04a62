"""Software fault models, fault trees and regenerative processes."""
